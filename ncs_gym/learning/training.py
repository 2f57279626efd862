"""One training run, in rounds. After each, the policy is scored and the folder is saved."""

import contextlib
import dataclasses
import io
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from stable_baselines3.common.logger import KVWriter, Logger, TensorBoardOutputFormat

from ncs_gym import storage
from ncs_gym.agents.actor import Actor
from ncs_gym.agents.trained import (
    MANIFEST,
    PART_NAME,
    TrainedPolicy,
    Training,
    damaged,
    read_checkpoint,
)
from ncs_gym.checks import FilePath, InputError, require
from ncs_gym.envs.seeds import TRAINING_SEEDS
from ncs_gym.evaluation.caveats import floor_if_it_holds
from ncs_gym.learning.apg_learner import ApgLearner
from ncs_gym.learning.ars_learner import ArsLearner
from ncs_gym.learning.packet_ppo_learner import PacketPpoLearner
from ncs_gym.learning.ppo_sac_learner import PpoSacLearner
from ncs_gym.learning.run import RunSpec, exclusive, selection_point, vci_selection_cost
from ncs_gym.parallel import one_thread
from ncs_gym.reports.progress import Progress, no_progress

_ROUNDS = 20


class Learner(Protocol):
    """What a run needs from an algorithm."""

    steps: int
    """The env steps taken so far."""

    def learn_until(
        self, steps: int, seed: int, env_seed: int, on_step: Callable[[int], None]
    ) -> None:
        """Go on with fresh episodes. The result depends only on `checkpoint()` and the seeds."""

    def set_logger(self, logger: Logger) -> None:
        """Send the algorithm's own figures to this logger."""

    def actor(self) -> Actor:
        """The deterministic policy as it stands."""

    def checkpoint(self) -> dict[str, Any]:
        """All that `restore` needs, as tensors and plain values."""

    def restore(self, checkpoint: dict[str, Any]) -> None: ...


_LEARNERS: dict[str, Callable[..., Learner]] = {
    "PPO": PpoSacLearner,
    "SAC": PpoSacLearner,
    "ARS": ArsLearner,
    "APG": ApgLearner,
    "PacketPPO": PacketPpoLearner,
}


def run_training(
    plan: RunSpec,
    folder: Path | None,
    resume: bool = False,
    progress: Progress = no_progress,
    tensorboard: FilePath | None = None,
) -> TrainedPolicy:
    """Train by the plan, and return the best policy. Without a `folder`, nothing is saved."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(one_thread())
        learner = _make_learner(plan)
        trained = _untrained(plan, learner)
        if folder is not None:
            stack.enter_context(exclusive(folder))
            if not (folder / MANIFEST).exists():
                _check_empty(folder)
            elif resume:
                trained = _resume(plan, folder, learner)
            else:
                raise InputError(
                    f"{folder} already holds a run: go on with --resume, or name another folder"
                )
        logger = stack.enter_context(_open_log(plan, tensorboard))
        learner.set_logger(logger)

        while True:
            finished = trained.training.finished
            if folder is not None:
                checkpoint = None if finished else _checkpoint_bytes(learner)
                trained.save(folder, checkpoint)
            _log_latest(logger, trained.training)
            if finished:
                return trained
            trained = _next_round(plan, learner, trained, progress)


def _make_learner(plan: RunSpec) -> Learner:
    learner_class = _LEARNERS[plan.recipe.algorithm]
    try:
        return learner_class(plan.recipe, plan.scenario, budget=plan.budget, seed=plan.seed)
    except (TypeError, AssertionError) as error:
        raise InputError(f"the parameters of {plan.recipe.name} do not fit: {error}") from error


def _untrained(plan: RunSpec, learner: Learner) -> TrainedPolicy:
    scenario = plan.scenario
    task = scenario.task
    actor = learner.actor()
    vci_cost = vci_selection_cost(scenario)
    floor, _ = floor_if_it_holds(task, scenario.horizon)
    training = Training(
        **plan.describe(),
        interface=task.interface,
        observation_size=task.observation_size,
        settings_are_complete=storage.survives_json(scenario.settings),
        vci_cost=vci_cost,
        floor=floor,
        versions=storage.versions("stable-baselines3", "sb3-contrib", "torch"),
        curve=[selection_point(actor, scenario, steps=0)],
        seconds=0.0,
        trace_sha256=scenario.digests,
    )
    return TrainedPolicy(actor, training, task.traces)


def _next_round(
    plan: RunSpec, learner: Learner, before: TrainedPolicy, progress: Progress
) -> TrainedPolicy:
    began = time.process_time()
    rounds_done = learner.steps * _ROUNDS // plan.budget
    # Each round has seeds of its own, so a resumed run equals one that was never stopped.
    generator = np.random.default_rng([plan.seed, rounds_done])
    learner.learn_until(
        steps=math.ceil(plan.budget * (rounds_done + 1) / _ROUNDS),
        seed=int(generator.integers(2**32)),
        env_seed=int(generator.integers(*TRAINING_SEEDS)),
        on_step=lambda steps: progress(min(steps, plan.budget), plan.budget),
    )

    actor = learner.actor()
    point = selection_point(actor, plan.scenario, learner.steps)
    training = dataclasses.replace(
        before.training,
        curve=[*before.training.curve, point],
        seconds=before.training.seconds + time.process_time() - began,
    )
    best_actor = actor if training.best is point else before.actor
    return TrainedPolicy(best_actor, training, before.traces)


def _check_empty(folder: Path) -> None:
    for path in folder.iterdir():
        # Parts without a manifest are what a first save left when it was cut short.
        if not (path.name.startswith(".") or PART_NAME.fullmatch(path.name)):
            raise InputError(f"{folder} holds other files: name a new or empty folder")


def _resume(plan: RunSpec, folder: Path, learner: Learner) -> TrainedPolicy:
    """The run in the folder. If it is unfinished, the learner is put where it stopped."""
    trained = TrainedPolicy.load(folder)
    plan.check_same(trained.training, folder)
    if not trained.training.finished:
        content = io.BytesIO(read_checkpoint(folder))
        try:
            learner.restore(torch.load(content, weights_only=True))
        except Exception as error:  # torch and the learners raise many kinds
            cause = f"the checkpoint does not fit this run: {type(error).__name__}"
            raise damaged(folder, cause) from error
    training = dataclasses.replace(trained.training, trace_sha256=plan.scenario.digests)
    return TrainedPolicy(trained.actor, training, plan.scenario.task.traces)


def _checkpoint_bytes(learner: Learner) -> bytes:
    content = io.BytesIO()
    torch.save(learner.checkpoint(), content)
    return content.getvalue()


@contextlib.contextmanager
def _open_log(plan: RunSpec, root: FilePath | None) -> Iterator[Logger]:
    """A TensorBoard log under `root`, or under the recipe's `tensorboard_log`, or nowhere."""
    root = root or plan.recipe.parameters.get("tensorboard_log")
    outputs: list[KVWriter] = []
    if root:
        require("a TensorBoard log", "tensorboard")
        folder = Path(root, plan.scenario.env_id, plan.recipe.name, f"seed-{plan.seed}")
        try:
            outputs.append(TensorBoardOutputFormat(str(folder)))
        except OSError as error:
            raise InputError(f"cannot log to {folder} ({error}): name another folder") from None
    with contextlib.closing(Logger(folder=None, output_formats=outputs)) as logger:
        yield logger


def _log_latest(logger: Logger, training: Training) -> None:
    point = training.curve[-1]
    logger.record("selection/cost", point.cost)
    logger.record("selection/failure_rate", point.failure_rate)
    if training.vci_cost:
        logger.record("selection/ratio_to_vci", point.cost / training.vci_cost)
    logger.dump(point.steps)
