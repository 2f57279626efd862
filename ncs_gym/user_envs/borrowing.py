"""Uses a user's env for an evaluation, and gives it back as it was."""

import contextlib
from collections.abc import Iterator

from gymnasium.vector import AsyncVectorEnv
from gymnasium.wrappers.utils import RunningMeanStd

from ncs_gym.user_envs.containers import AnyEnv, ask, core_of, has, in_workers, local_stacks

_DEAD_WORKER = (OSError, EOFError, AttributeError)


@contextlib.contextmanager
def borrowed(env: AnyEnv, horizon: int) -> Iterator[None]:
    """A context in which the env records its episodes, and its normalisers learn nothing."""
    with frozen_statistics(env):
        ask(env, "ncs_begin_evaluation", horizon)
        try:
            yield
        finally:
            with contextlib.suppress(*_DEAD_WORKER):
                ask(env, "ncs_end_evaluation")


@contextlib.contextmanager
def frozen_statistics(env: AnyEnv) -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        # The envs of a container share the wrappers around it.
        layers = {id(layer): layer for stack in local_stacks(env) for layer in stack}
        for layer in layers.values():
            switch = _learning_switch(layer)
            if switch:
                undo.callback(setattr, layer, switch, getattr(layer, switch))
                setattr(layer, switch, False)
        if in_workers(env):
            # A worker gives only the outermost switch, so statistics further in are swapped.
            for name in ("update_running_mean", "obs_rms", "return_rms"):
                if has(env, name):
                    values = ask(env, "get_wrapper_attr", name)
                    undo.callback(_set_in_workers, env, name, values)
                    _set_in_workers(env, name, [_frozen(value) for value in values])
        yield


def _learning_switch(layer: object) -> str | None:
    """The attribute that tells a normaliser whether to update its statistics."""
    if hasattr(type(layer), "normalize_obs"):  # Stable-Baselines3's
        return "training"
    if hasattr(type(layer), "update_running_mean"):  # Gymnasium's
        return "update_running_mean"
    return None


def _set_in_workers(env: AnyEnv, name: str, values: list[object]) -> None:
    container = core_of(env)
    with contextlib.suppress(*_DEAD_WORKER):
        if isinstance(container, AsyncVectorEnv):
            container.set_attr(name, values)
        else:
            for index, value in enumerate(values):
                container.env_method("set_wrapper_attr", name, value, indices=index)


class _FrozenStatistics(RunningMeanStd):
    def update(self, x: object) -> None:
        pass


def _frozen(value: object) -> object:
    if isinstance(value, bool):
        return False
    if not isinstance(value, RunningMeanStd):
        return value
    frozen = _FrozenStatistics()
    frozen.mean = value.mean
    frozen.var = value.var
    frozen.count = value.count
    return frozen
