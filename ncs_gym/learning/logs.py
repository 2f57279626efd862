"""A run's TensorBoard log."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from ncs_gym.agents.trained import Training
from ncs_gym.checks import InputError, require
from ncs_gym.learning.run import RunSpec


@contextlib.contextmanager
def open_log(plan: RunSpec, root: str | os.PathLike[str] | None) -> Iterator[Logger]:
    """One that writes under `root`, or under the recipe's `tensorboard_log`, or nowhere."""
    outputs = []
    if root := root or plan.recipe.parameters.get("tensorboard_log"):
        require("a TensorBoard log", "tensorboard")
        folder = Path(root, plan.scenario.env_id, plan.recipe.name, f"seed-{plan.seed}")
        try:
            outputs.append(TensorBoardOutputFormat(str(folder)))
        except OSError as error:
            raise InputError(f"cannot log to {folder} ({error}): name another folder") from None
    with contextlib.closing(Logger(None, list(outputs))) as logger:
        yield logger


def log_latest(logger: Logger, training: Training) -> None:
    point = training.curve[-1]
    logger.record("selection/cost", point.cost)
    logger.record("selection/failure_rate", point.failure_rate)
    if training.vci_cost:
        logger.record("selection/ratio_to_vci", point.cost / training.vci_cost)
    logger.dump(point.steps)
