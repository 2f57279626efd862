"""Which controllers a sweep runs around its agent, and the model that they predict with."""

import importlib.util
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from ncs_gym import wording
from ncs_gym.agents.interface import without_network
from ncs_gym.agents.route import Checked, make_policy, user_policy
from ncs_gym.checks import InputError
from ncs_gym.networked.wrapper import networked
from ncs_gym.notes import Note, about
from ncs_gym.policies.batches import Nested, actions_in, as_chunks, as_numpy, batch_of_one
from ncs_gym.policies.protocol import Policy
from ncs_gym.prediction.models.exploring_env import UnsuitedError
from ncs_gym.prediction.models.neural_fit import Steps, fit_neural
from ncs_gym.prediction.predicting import Model
from ncs_gym.reports.progress import Progress
from ncs_gym.sweeps.conditions import Condition
from ncs_gym.sweeps.rows import ALONE

_IDEAL_DELAY_TO_FIT = 10  # steps


@dataclass(frozen=True)
class Agent:
    """The user's agent, tried once in its env."""

    env: gym.Env[Any, Any]
    policy: Policy
    chunk_length: int
    """How many actions the agent gives at once."""
    notes: list[Note]

    @classmethod
    def of(cls, agent: object, env: gym.Env[Any, Any]) -> "Agent":
        _, interface = without_network(env)
        policy, notes = user_policy(agent, interface, env_for_factory=env)
        observations = _first_observation(env)
        try:
            actions, _ = policy.predict(observations, None, np.ones(1, bool))
            chunks = as_chunks(as_numpy(actions_in(actions)), env.action_space.shape or ())
        except InputError:
            raise
        except Exception as error:  # the agent is the user's code
            raise InputError(
                f"the agent fails on this env's first observation: {error!r}"
            ) from error
        return cls(
            env=env,
            policy=policy,
            chunk_length=1 if chunks is None else chunks.shape[1],
            notes=about("The agent", notes),
        )


@dataclass
class Lineup:
    controllers_by_way: dict[str, list[str]]
    """The names of the controllers for each way, beginning with `ALONE`."""
    notes: list[Note]
    """Why other controllers are left out."""
    model: Model | None = None

    @classmethod
    def of(
        cls, agent: Agent, conditions: Sequence[Condition], requested: Sequence[str] | None
    ) -> "Lineup":
        """The lineup of the controllers that work in each way, as tried on its first condition."""
        candidates = _usual_controllers(agent) if requested is None else requested
        if isinstance(candidates, str):
            candidates = [candidates]
        lineup = cls({}, [])
        for condition in conditions:
            if condition.way not in lineup.controllers_by_way:
                lineup._add_way(agent, condition, candidates, insist=bool(requested))
        return lineup

    def _add_way(
        self, agent: Agent, condition: Condition, candidates: Sequence[str], *, insist: bool
    ) -> None:
        working = []
        for name in dict.fromkeys([ALONE, *candidates]):
            try:
                _try_one_packet(name, agent, condition)
            except InputError as error:
                # Among several ways, a controller may well suit only some.
                if name == ALONE or (insist and not condition.way):
                    raise
                kind = wording.LEFT_OUT_OF_WAY if condition.way else wording.LEFT_OUT
                self.notes.append(kind(name=name, way=condition.way, cause=str(error)))
            else:
                working.append(name)
        self.controllers_by_way[condition.way] = working

    def predicts_in(self, condition: Condition) -> bool:
        return self.controllers_by_way[condition.way] != [ALONE]

    def fit_model(
        self,
        agent: Agent,
        conditions: Sequence[Condition],
        steps: Steps,
        seed: int,
        progress: Progress,
    ) -> None:
        """Fit the model or, if none can be fitted, keep only the agent alone and say why."""
        if importlib.util.find_spec("torch") is None:
            self._keep_only_alone(wording.NO_TORCH())
            return
        predicting = list(filter(self.predicts_in, conditions))
        if steps == "auto":  # the fit stops once this network is borne
            fitted_on = max(predicting, key=lambda condition: condition.horizon)
        else:
            fitted_on = min(
                predicting, key=lambda condition: abs(condition.median_delay - _IDEAL_DELAY_TO_FIT)
            )
        try:
            self.model = fit_neural(
                agent.env,
                agent.policy,
                fitted_on.keywords,
                steps=steps,
                seed=seed,
                progress=progress,
            )
        except UnsuitedError as error:
            self._keep_only_alone(wording.NO_MODEL(cause=str(error)))

    def _keep_only_alone(self, reason: Note) -> None:
        self.controllers_by_way = {way: [ALONE] for way in self.controllers_by_way}
        self.notes = [reason]


def _usual_controllers(agent: Agent) -> list[str]:
    if agent.chunk_length > 1:
        return ["pc"]
    if isinstance(agent.env.action_space, gym.spaces.Discrete):  # which has no expected input
        return ["ol", "pc"]
    return ["vci", "pc"]


def _try_one_packet(name: str, agent: Agent, condition: Condition) -> None:
    """Plans a packet with a model that predicts no change, so a mistake shows before the fit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # making the condition has already warned
        env = networked(agent.env, **condition.keywords_for(name))
    controller = make_policy(
        name, env, feedback=Checked(agent.policy), model=lambda observations, actions: observations
    )
    controller.predict(_first_observation(env), None, np.ones(1, bool))


def _first_observation(env: gym.Env[Any, Any]) -> Nested:
    observation, _ = env.reset(seed=0)
    return batch_of_one(observation)
