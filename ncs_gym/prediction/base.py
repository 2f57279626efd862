"""What the controllers for any feedback and any model share. Batches lie on the first axis."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.networked.remote_actions import RemoteActions
from ncs_gym.networks.link import MAX_REACH
from ncs_gym.policies.batches import as_numpy, checked_actions, each_array, first_array, take
from ncs_gym.policies.functions import FunctionPolicy
from ncs_gym.policies.memory import Sequential, Watched, imagined_steps_error, is_sequential
from ncs_gym.policies.protocol import Policy, check_observation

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
    default: Array
    """Each episode's default action."""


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
        plans = self._restarted(state, starts, seen)
        packets, plans = self._plan(seen, np.ravel(ages).astype(int), plans, starts)
        flat = packets.reshape(batch, -1)
        return flat[0] if single else flat, plans

    def _restarted(self, state: Any, starts: Array, seen: Any) -> Plans:
        if state is not None and not starts.any():
            return Plans(*state)
        remote, batch = self._remote, len(starts)
        shapes = ((batch, length, *remote.default.shape) for length in self._lengths)
        old = (
            Plans(*state)
            if state
            else Plans(
                np.zeros(next(shapes)),
                None,
                np.zeros(next(shapes)),
                np.full((batch, *remote.default.shape), remote.default),
            )
        )
        plans = Plans(
            old.coming.astype(float), old.feedback, old.past.astype(float), old.default.copy()
        )
        for row in np.flatnonzero(starts | (state is None)):
            plans.coming[row] = plans.past[row] = plans.default[row] = remote.default_for(
                take(seen, row)
            )
        return plans

    def _act(self, seen: Any, state: Any, starts: Array) -> tuple[Array, Any]:
        """The feedback's chunk (batch, H, …), which for most has one action; and its state."""
        remote, batch = self._remote, len(starts)
        seen = each_array(np.array, seen)  # the feedback may change it in place
        actions, state = self._feedback.predict(
            seen, state, starts, deterministic=self._deterministic
        )
        actions, shape = as_numpy(actions), remote.default.shape
        is_chunk = actions.ndim == len(shape) + 2 and actions.shape == (
            batch,
            actions.shape[1],
            *shape,
        )
        rows = actions.reshape(-1, *shape) if is_chunk and actions.size else actions
        try:
            rows = checked_actions(rows, len(rows) if is_chunk else batch, remote.low, remote.high)
        except InputError as error:
            raise InputError(
                f"feedback must give one finite action of shape {shape}, or a chunk with such an "
                f"action a row, for each observation. For this batch of {batch}, {error}"
            ) from None
        limited = np.minimum(np.maximum(rows, remote.low), remote.high)
        return limited.astype(remote.default.dtype).reshape(batch, -1, *shape), state


def filled(chunk: Array, length: int) -> Array:
    """Cut to this length, or filled up with its last action."""
    return chunk.take(np.arange(length), axis=1, mode="clip")


class Repeating(AroundFeedback):
    """`repeat`: every entry is the feedback's present action."""

    def __init__(self, remote: RemoteActions, feedback: Policy) -> None:
        super().__init__(remote, feedback, 0, 0)

    def _plan(self, seen: Any, ages: Array, plans: Plans, starts: Array) -> tuple[Array, Plans]:
        remote, (chunk, own) = self._remote, self._act(seen, plans.feedback, starts)
        S, H, on_request = (
            remote.packets.length,
            chunk.shape[1],
            remote.playing.request_at is not None,
        )
        if on_request and 1 < H < S:
            raise InputError(f"request_at counts a packet's actions: pass sequence_length={H}")
        if H == 1 and (own is not None or self.sequential):  # its memory counts the env's steps
            if on_request:
                raise InputError(
                    "the feedback's memory advances once a step, and with request_at it cannot be "
                    "told how many have passed: use send_every, or a feedback that returns chunks"
                )
            for _ in range(remote.send_every - 1):
                own = self._act(seen, own, np.zeros(len(starts), bool))[1]
        return filled(chunk, S), plans._replace(feedback=own)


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
        self._hides_memory = (
            isinstance(feedback, Sequential) and type(feedback.policy) is FunctionPolicy
        )
        if remote.playing.request_at is not None or not remote.playing.stamped:
            raise InputError(
                f"{name} must know at which step each action acts: use send_every in place of "
                "request_at, and stamped=True"
            )
        if remote.playing.blend != 1:
            raise InputError(f"{name} predicts with its own actions, which blend would change")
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
            chunk, own = self._act(seen, own, starts & (step == 0))
            if chunk.shape[1] > 1:
                return self._whole_chunk(chunk, max(count, every)), own
            if self._hides_memory:
                raise imagined_steps_error()
            if self._watched.calls in _MEMORY_CHECKS:
                self._watched.doubts()
            actions.append(chunk[:, 0])
            if step == every - 1:
                kept = copy.deepcopy(own)  # the later steps may change it in place
        return actions, kept

    @abstractmethod
    def _whole_chunk(self, chunk: Array, count: int) -> list[Array]:
        """The next `count` actions, from a feedback that plans them itself."""

    def _following(self, seen: Any, actions: Array) -> Any:
        if self._remote.default.dtype.kind != "f":
            actions = actions.astype(self._remote.default.dtype)
        following = each_array(np.asarray, self._model(seen, actions.copy()))
        got, wanted = first_array(following), first_array(seen)
        if got.shape == wanted.shape and not np.isfinite(got).all():
            raise InputError("the model predicts NaN or infinity: keep its predictions bounded")
        if got.shape != wanted.shape:
            raise InputError(
                f"model must turn observations of shape {wanted.shape} into ones of the "
                f"same shape, but gave {got.shape}"
            )
        return following

    def _with_past(self, past: Array, acted: list[Array]) -> Array:
        if not past.shape[1]:
            return past
        return np.concatenate([np.stack(acted[::-1], axis=1), past], axis=1)[:, : past.shape[1]]
