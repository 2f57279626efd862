"""What the controllers for any feedback and any model share. Batches lie on the first axis."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.controllers.base import Policy, check_observation
from ncs_gym.controllers.batches import checked_actions, each_array, first_array, take
from ncs_gym.controllers.functions import FunctionPolicy
from ncs_gym.controllers.memory import Sequential, Watched, imagined_steps_error, is_sequential
from ncs_gym.system.link import MAX_REACH
from ncs_gym.system.remote_actions import RemoteActions

Model = Callable[[Any, Array], Any]
"""From batches of observations and actions to the next observations."""

_MEMORY_CHECKS = (3, 70, 2000)  # after so many calls of the feedback


class Plans(NamedTuple):
    """A controller's `state`."""

    coming: Array
    """The inputs that it expects at the coming steps, from the packets that it has sent."""
    feedback: Any
    """The feedback's own state."""
    past: Array
    """The inputs that it expected at the last steps, newest first."""


class AroundFeedback(ABC):
    """Speaks the `Policy` protocol for a subclass that builds packets from a feedback's actions."""

    def __init__(
        self, remote: RemoteActions, feedback: Policy, planned: int, remembered: int
    ) -> None:
        self._remote, self._feedback, self._lengths = remote, feedback, (planned, remembered)
        self.sequential = is_sequential(feedback)

    @abstractmethod
    def _plan(self, seen: Any, ages: Array, plans: Plans, starts: Array) -> tuple[Array, Plans]:
        """The packets (batch, S, …), and the state for the next call."""

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        layout, self._deterministic = self._remote.layout, deterministic
        if layout.sizes is not None:
            observation = check_observation(observation, layout.sizes[1])
        own, ages = layout.split(observation)
        single = np.ndim(first_array(own)) == layout.dimensions
        seen = each_array(lambda part: np.array(part)[None if single else ...], own)
        batch = len(first_array(seen))
        starts = np.zeros(batch, bool)
        starts[:] = False if episode_start is None else np.ravel(episode_start)
        plans = self._restarted(state, starts)
        packets, plans = self._plan(seen, np.ravel(ages).astype(int), plans, starts)
        flat = packets.reshape(batch, -1)
        return flat[0] if single else flat, plans

    def _restarted(self, state: Any, starts: Array) -> Plans:
        if state is not None and not starts.any():
            return Plans(*state)
        default = self._remote.default
        shapes = ((len(starts), length, *default.shape) for length in self._lengths)
        coming, past = (np.full(shape, default, np.float64) for shape in shapes)
        if state is None:
            return Plans(coming, None, past)
        coming[~starts], past[~starts] = state[0][~starts], state[2][~starts]
        return Plans(coming, state[1], past)

    def _act(self, seen: Any, state: Any, starts: Array) -> tuple[Array, Any]:
        remote = self._remote
        seen = each_array(np.array, seen)  # the feedback may change it in place
        actions, state = self._feedback.predict(
            seen, state, starts, deterministic=self._deterministic
        )
        try:
            actions = checked_actions(actions, len(starts), remote.low, remote.high)
        except InputError as error:
            raise InputError(
                "feedback must give one finite action for each observation of the env without a "
                f"network: {error}"
            ) from None
        limited = np.minimum(np.maximum(actions, remote.low), remote.high)
        return limited.astype(remote.default.dtype), state


class Repeating(AroundFeedback):
    """`repeat`: every entry is the feedback's present action."""

    def __init__(self, remote: RemoteActions, feedback: Policy) -> None:
        super().__init__(remote, feedback, 0, 0)

    def _plan(self, seen: Any, ages: Array, plans: Plans, starts: Array) -> tuple[Array, Plans]:
        action, own = self._act(seen, plans.feedback, starts)
        if own is not None or self.sequential:  # its memory counts the env's steps
            for _ in range(self._remote.send_every - 1):
                own = self._act(seen, own, np.zeros(len(starts), bool))[1]
        packets = np.repeat(action[:, None], self._remote.packets.length, axis=1)
        return packets, plans._replace(feedback=own)


class Predicting(AroundFeedback):
    """Asks the feedback about observations that a model predicts."""

    def __init__(
        self, name: str, remote: RemoteActions, feedback: Policy, model: Model | None, planned: int
    ) -> None:
        if not callable(model):
            raise InputError(
                f"{name} needs model=, a function (observations, actions) → next observations: "
                "try ncs_gym.fit_model(env), or use repeat, which needs none"
            )
        if isinstance(feedback, Sequential) and type(feedback.policy) is FunctionPolicy:
            raise imagined_steps_error()
        if remote.sensor_network and not remote.layout.shows_its_age:
            raise InputError(f"{name} must see the observation's age: pass pending=True")
        self._model, self._watched = model, Watched(feedback, imagined=True)
        super().__init__(remote, self._watched, planned, MAX_REACH if remote.sensor_network else 0)

    def _now(self, seen: Any, ages: Array, past: Array) -> Any:
        """Rolls old observations forward, through the inputs that were expected since."""
        if not past.shape[1]:
            return seen
        seen = each_array(lambda part: part.astype(np.result_type(part, np.float32)), seen)
        for lag in range(min(ages.max(), past.shape[1]), 0, -1):
            rows = ages >= lag
            following = self._following(take(seen, rows), past[rows, lag - 1])
            each_array(
                lambda whole, part, rows=rows: whole.__setitem__(rows, part), seen, following
            )
        return seen

    def _imagine(
        self,
        seen: Any,
        own: Any,
        starts: Array,
        count: int,
        acting: Callable[[list[Array]], Array],
    ) -> tuple[list[Array], Any]:
        """The feedback's next `count` actions, and its state once the env has caught up.

        `acting` gives the input to predict through, from the actions so far.
        """
        actions, kept, every = list[Array](), None, self._remote.send_every
        for step in range(max(count, every)):
            if step:
                seen = self._following(seen, acting(actions))
            action, own = self._act(seen, own, starts & (step == 0))
            if self._watched.calls in _MEMORY_CHECKS:
                self._watched.doubts()
            actions.append(action)
            if step == every - 1:
                kept = copy.deepcopy(own)  # the later steps may change it in place
        return actions, kept

    def _following(self, seen: Any, actions: Array) -> Any:
        if self._remote.default.dtype.kind != "f":
            actions = actions.astype(self._remote.default.dtype)
        following = each_array(np.asarray, self._model(seen, actions.copy()))
        got, wanted = first_array(following), first_array(seen)
        if got.shape != wanted.shape or not np.isfinite(got).all():
            raise InputError(
                f"model must turn observations of shape {wanted.shape} into finite ones of the "
                f"same shape, but gave {got.shape}"
            )
        return following

    def _with_past(self, past: Array, acted: list[Array]) -> Array:
        if not past.shape[1]:
            return past
        return np.concatenate([np.stack(acted[::-1], axis=1), past], axis=1)[:, : past.shape[1]]
