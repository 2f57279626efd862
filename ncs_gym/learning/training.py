"""One training run, in rounds. After each, the policy is scored and the folder is saved."""

import contextlib
import dataclasses
import io
import os
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ncs_gym import storage
from ncs_gym.agents.trained import (
    MANIFEST,
    PART_NAME,
    TrainedPolicy,
    Training,
    damaged,
    read_checkpoint,
)
from ncs_gym.checks import InputError
from ncs_gym.envs.seeds import TRAINING_SEEDS
from ncs_gym.evaluation.caveats import floor_if_it_holds
from ncs_gym.learning.apg_learner import ApgLearner
from ncs_gym.learning.ars_learner import ArsLearner
from ncs_gym.learning.gradient_learner import GradientLearner
from ncs_gym.learning.learner import Learner
from ncs_gym.learning.logs import log_latest, open_log
from ncs_gym.learning.run import RunSpec, exclusive, selection_point, vci_selection_cost
from ncs_gym.parallel import one_thread
from ncs_gym.reports.progress import Progress, no_progress

_ROUNDS = 20


def run_training(
    plan: RunSpec,
    folder: Path | None,
    resume: bool = False,
    progress: Progress = no_progress,
    tensorboard: str | os.PathLike[str] | None = None,
) -> TrainedPolicy:
    """Without a `folder`, nothing is saved."""
    with contextlib.ExitStack() as held:
        held.enter_context(one_thread())
        learner = _learner(plan)
        trained = _untrained(plan, learner)
        if folder is not None:
            held.enter_context(exclusive(folder))
            trained = _earlier_run(plan, folder, resume, learner) or trained
        logger = held.enter_context(open_log(plan, tensorboard))
        learner.set_logger(logger)
        while True:
            finished = trained.training.finished
            if folder is not None:
                trained.save(folder, None if finished else _checkpoint(learner))
            log_latest(logger, trained.training)
            if finished:
                return trained
            trained = _next_round(plan, learner, trained, progress)


def _learner(plan: RunSpec) -> Learner:
    kind: Any = {"ARS": ArsLearner, "APG": ApgLearner}.get(plan.recipe.algorithm, GradientLearner)
    try:
        return kind(plan.recipe, plan.scenario, plan.budget, plan.seed)
    except (TypeError, AssertionError) as error:
        raise InputError(f"the parameters of {plan.recipe.name} do not fit: {error}") from error


def _earlier_run(
    plan: RunSpec, folder: Path, resume: bool, learner: Learner
) -> TrainedPolicy | None:
    if not (folder / MANIFEST).exists():
        # Parts without a manifest are what a first save left when it was cut short.
        names = (path.name for path in folder.iterdir())
        if not all(name.startswith(".") or PART_NAME.fullmatch(name) for name in names):
            raise InputError(f"{folder} holds other files: name a new or empty folder")
        return None
    if not resume:
        raise InputError(
            f"{folder} already holds a run: go on with --resume, or name another folder"
        )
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


def _untrained(plan: RunSpec, learner: Learner) -> TrainedPolicy:
    scenario, actor = plan.scenario, learner.actor()
    task, horizon = scenario.task, scenario.horizon
    training = Training(
        **plan.describe(),
        interface=task.interface,
        observation_size=task.observation_size,
        settings_are_complete=storage.survives_json(scenario.settings),
        vci_cost=vci_selection_cost(scenario),
        floor=floor_if_it_holds(task, horizon)[0],
        versions=storage.versions("stable-baselines3", "sb3-contrib", "torch"),
        curve=[selection_point(actor, scenario, 0)],
        seconds=0.0,
        trace_sha256=scenario.digests,
    )
    return TrainedPolicy(actor, training, task.traces)


def _next_round(
    plan: RunSpec, learner: Learner, before: TrainedPolicy, progress: Progress
) -> TrainedPolicy:
    began, curve = time.process_time(), before.training.curve
    rounds_done = learner.steps * _ROUNDS // plan.budget
    # Each round has seeds of its own, so a resumed run equals one that was never stopped.
    generator = np.random.default_rng([plan.seed, rounds_done])
    learner.learn_until(
        -(-plan.budget * (rounds_done + 1) // _ROUNDS),
        int(generator.integers(2**32)),
        int(generator.integers(*TRAINING_SEEDS)),
        lambda steps: progress(min(steps, plan.budget), plan.budget),
    )
    actor = learner.actor()
    point = selection_point(actor, plan.scenario, learner.steps)
    seconds = before.training.seconds + time.process_time() - began
    training = dataclasses.replace(before.training, curve=[*curve, point], seconds=seconds)
    return TrainedPolicy(actor if training.best is point else before.actor, training, before.traces)


def _checkpoint(learner: Learner) -> bytes:
    content = io.BytesIO()
    torch.save(learner.checkpoint(), content)
    return content.getvalue()
