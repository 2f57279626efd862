"""One training run, in rounds. After each, the policy is scored and the folder is saved."""

import contextlib
import dataclasses
import io
import os
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from ncs_gym import storage
from ncs_gym.checks import InputError
from ncs_gym.controllers import Policy, make_controller
from ncs_gym.evaluation.caveats import floor_if_it_holds
from ncs_gym.evaluation.rollouts import Progress, no_progress, run_paired
from ncs_gym.evaluation.scenario import Scenario
from ncs_gym.learning.ars_learner import ArsLearner
from ncs_gym.learning.curve import CurvePoint
from ncs_gym.learning.gradient_learner import GradientLearner
from ncs_gym.learning.learner import Learner
from ncs_gym.learning.plan import Plan, exclusive
from ncs_gym.learning.trained import MANIFEST, TrainedPolicy, Training, read_checkpoint

_ROUNDS = 20
SELECTION_EPISODES = 1000
# Evaluation uses env seeds below 2**60, so these three ranges never meet.
FIRST_SELECTION_SEED = 2**61
TRAINING_SEEDS = (2**62, 2**63 - 2**40)


def run_training(
    plan: Plan, out: str | os.PathLike[str], resume: bool = False, progress: Progress = no_progress
) -> TrainedPolicy:
    folder = Path(out)
    with one_thread():
        kind = ArsLearner if plan.recipe.algorithm == "ARS" else GradientLearner
        learner: Learner = kind(plan.recipe, plan.scenario, plan.budget, plan.seed)
        with exclusive(folder):
            trained = _earlier_run(plan, folder, resume)
            if trained is None:
                trained = _untrained(plan, learner)
                trained.save(folder, _checkpoint(learner))
            elif not trained.training.finished:
                content = io.BytesIO(read_checkpoint(folder))
                learner.restore(torch.load(content, weights_only=True))
            while not trained.training.finished:
                trained = _next_round(plan, learner, trained, progress)
                trained.save(folder, None if trained.training.finished else _checkpoint(learner))
    return trained


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """These networks are too small to gain from more, and results then depend on no core count."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(threads)


def _earlier_run(plan: Plan, folder: Path, resume: bool) -> TrainedPolicy | None:
    if not (folder / MANIFEST).exists():
        if any(not path.name.startswith(".") for path in folder.iterdir()):
            raise InputError(f"{folder} holds other files: name a new or empty folder")
        return None
    if not resume:
        raise InputError(
            f"{folder} already holds a run: go on with --resume, or name another folder"
        )
    trained = TrainedPolicy.load(folder)
    plan.check_same(trained.training, folder)
    return trained


def _selection_point(policy: Policy, scenario: Scenario, steps: int) -> CurvePoint:
    (outcome,) = run_paired(
        {"trained": policy},
        scenario.task,
        scenario.horizon,
        SELECTION_EPISODES,
        FIRST_SELECTION_SEED,
    ).values()
    return CurvePoint(steps, float(outcome.costs.mean()), outcome.failures / SELECTION_EPISODES)


def _untrained(plan: Plan, learner: Learner) -> TrainedPolicy:
    scenario, actor = plan.scenario, learner.actor()
    task, horizon = scenario.task, scenario.horizon
    training = Training(
        **plan.describe(),
        interface=task.interface,
        observation_size=task.observation_size,
        settings_are_complete=storage.survives_json(scenario.settings),
        vci_cost=_selection_point(make_controller("vci", task, horizon), scenario, 0).cost,
        floor=floor_if_it_holds(task, horizon)[0],
        versions=storage.versions("stable-baselines3", "sb3-contrib", "torch"),
        curve=[_selection_point(actor, scenario, 0)],
        seconds=0.0,
    )
    return TrainedPolicy(actor, training)


def _next_round(
    plan: Plan, learner: Learner, before: TrainedPolicy, progress: Progress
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
    point = _selection_point(actor, plan.scenario, learner.steps)
    seconds = before.training.seconds + time.process_time() - began
    training = dataclasses.replace(before.training, curve=[*curve, point], seconds=seconds)
    return TrainedPolicy(actor if training.best is point else before.actor, training)


def _checkpoint(learner: Learner) -> bytes:
    content = io.BytesIO()
    torch.save(learner.checkpoint(), content)
    return content.getvalue()
