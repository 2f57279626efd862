"""A neural fit under way. `neural_fit.py` decides on its rounds."""

import dataclasses
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from ncs_gym.checks import Settings
from ncs_gym.networked.settings import step_seconds
from ncs_gym.networks.settings import make_network
from ncs_gym.policies.protocol import Policy
from ncs_gym.prediction.models.collecting import HOLD_OUT_EVERY, alone, collect, predicting
from ncs_gym.prediction.models.designs import Design
from ncs_gym.prediction.models.exploring_env import ExploringEnv
from ncs_gym.prediction.models.neural import NeuralModel
from ncs_gym.prediction.models.trajectories import AHEAD, errors_after
from ncs_gym.prediction.pc import COVERED_BY_PC
from ncs_gym.reports.progress import Progress
from ncs_gym.theory.true_age import delay_to_cover

if TYPE_CHECKING:
    from ncs_gym.prediction.models.neural_training import Trainer

MAX_NUMBERS = 100_000_000  # steps × the size of an observation
_STEPS_AN_UPDATE = 12  # for the progress bar: the env steps that take as long as an update


class Fit:
    """The data so far, and the network that learns from them."""

    def __init__(
        self,
        env: gym.Env[Any, Any],
        agent: Policy | None,
        link: Settings,
        design: Design,
        seed: int,
        progress: Progress,
    ) -> None:
        self.explorer = ExploringEnv(env, np.random.default_rng(seed))
        self.agent = agent
        self.link = {
            "network": link["network"],
            "dt": link.get("dt") or step_seconds(env),
            "default_input": link.get("default_input"),
        }
        links = [link["network"], link.get("sensor_network")]
        networks = [make_network(one, self.link["dt"]) for one in links if one is not None]
        self.delay = max(1, sum(delay_to_cover(network, COVERED_BY_PC) for network in networks))
        """The steps that `pc` will predict over."""
        self.max_steps = MAX_NUMBERS // len(self.explorer.low)
        self._design = design
        self._seed = seed
        self._trainer: Trainer | None = None
        self._progress = progress
        self._work = 0
        self._work_done = 0

    def expect(self, rounds: list[tuple[int, int]]) -> None:
        """Size the progress bar for these rounds, each a pair of env steps and updates."""
        self._work = sum(steps + _STEPS_AN_UPDATE * updates for steps, updates in rounds)

    def _add_work(self, steps: int) -> None:
        self._work_done += steps
        self._progress(min(self._work_done, self._work), self._work)

    def finish(self) -> None:
        self._add_work(self._work)

    def gather(self, steps: int, model: NeuralModel | None, links: list[Settings]) -> None:
        """Collect data under the predicting controllers or, until they can run, the agent alone."""
        explorer = self.explorer
        behaviours = []
        if self.agent is not None and model is not None:
            for link in links:
                behaviours += predicting(explorer, link, self.agent, model)
        behaviours = behaviours or [alone(explorer, self.agent, explorer)]
        collect(explorer, behaviours, steps, self._add_work)

    def train(self, updates: int) -> NeuralModel:
        from ncs_gym.prediction.models.neural_training import Trainer

        training_set = list(self.explorer.trajectories)
        del training_set[::HOLD_OUT_EVERY]
        self._trainer = self._trainer or Trainer(training_set, self._design, self._seed)
        self._trainer.train(training_set, updates, lambda: self._add_work(_STEPS_AN_UPDATE))
        fields: dict[str, Any] = (
            self.explorer.model_fields(self._design.margin) | self._trainer.arrays()
        )
        return self.judged(NeuralModel(**fields, errors=np.empty(0), errors_ahead=np.empty(0)))

    def judged(self, model: NeuralModel) -> NeuralModel:
        """The model with its errors on the trajectories that are held out by now."""
        held_out = self.explorer.trajectories[::HOLD_OUT_EVERY]
        return dataclasses.replace(
            model,
            errors=errors_after(1, model.step, held_out),
            errors_ahead=errors_after(AHEAD, model.step, held_out),
        )
