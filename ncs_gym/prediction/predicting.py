"""What `ol`, `vci` and `pc` share: they ask the feedback about predicted observations."""

import copy
import functools
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.networked.remote_actions import RemoteActions
from ncs_gym.networks.packets import MAX_REACH
from ncs_gym.policies.batches import Nested, each_array, take
from ncs_gym.policies.functions import FunctionPolicy
from ncs_gym.policies.memory import MemoryProbe, Sequential, imagined_steps_error
from ncs_gym.policies.protocol import Policy
from ncs_gym.prediction.base import AroundFeedback, ControllerState
from ncs_gym.prediction.history import History, OnNewestFrame, frames_for
from ncs_gym.shortcuts import all_finite

Model: TypeAlias = Callable[[Nested, Array], Nested]
"""A function from batches of observations and actions to the next observations."""

_MEMORY_CHECKS = (3, 70, 2000)  # after so many calls of the feedback


class Predicting(AroundFeedback):
    def __init__(
        self,
        name: str,
        remote: RemoteActions,
        feedback: Policy,
        model: Model | None,
        *,
        coming_steps: int,
    ) -> None:
        if not callable(model):
            raise InputError(
                f"{name} needs model=, a function (observations, actions) → next observations: "
                "try ncs_gym.fit_model(env), or use repeat, which needs none"
            )
        _check_can_predict(name, remote)
        self._model = model
        self._probe = MemoryProbe(feedback, imagined=True)
        # A function with a `reset()` has memory that cannot be put back after imagined steps.
        self._feedback_hides_memory = (
            isinstance(feedback, Sequential) and type(feedback.policy) is FunctionPolicy
        )
        past_steps = MAX_REACH if remote.sensor_network else 0
        self._frames = frames_for(model, remote.inner_observation_space)
        asked = OnNewestFrame(self._probe) if self._frames else self._probe
        super().__init__(remote, asked, coming_steps=coming_steps, past_steps=past_steps)

    def _plan(
        self, observations: Nested, ages: Array, state: ControllerState, starts: Array
    ) -> tuple[Array, ControllerState]:
        history = None
        if self._frames:
            earlier = state.history or History.starting_with(observations, self._frames)
            observations = earlier.stacks_up_to(observations, ages, starts)
            history = History(observations, ages + self._remote.send_every)
        present = self._rolled_to_now(observations, ages, state.past)
        packets, state = self._plan_from_present(present, state, starts)
        return packets, state._replace(history=history)

    @abstractmethod
    def _plan_from_present(
        self, observations: Nested, state: ControllerState, starts: Array
    ) -> tuple[Array, ControllerState]:
        """`_plan`, for observations that are not late."""

    @abstractmethod
    def _actions_from_chunks(self, chunks: Array, count: int) -> list[Array]:
        """The next `count` actions, from a feedback that plans them itself."""

    def _rolled_to_now(self, observations: Nested, ages: Array, past: Array) -> Nested:
        """Rolls old observations forward, through the inputs that were expected since."""
        if not self._past_steps:
            return observations
        for steps_ago in range(min(ages.max(), self._past_steps), 0, -1):
            behind = ages >= steps_ago
            advanced = self._predict_step(take(observations, behind), past[behind, steps_ago - 1])
            observations = each_array(functools.partial(_replaced, behind), observations, advanced)
        return observations

    def _imagine(
        self,
        observations: Nested,
        feedback_state: Any,
        starts: Array,
        count: int,
        input_after: Callable[[list[Array]], Array],
    ) -> tuple[list[Array], Any]:
        """The feedback's next `count` actions or more, and its state when the next packet is due.

        `input_after` gives the input to predict through, from the actions so far.
        """
        send_every = self._remote.send_every
        count = max(count, send_every)
        actions: list[Array] = []
        state_at_next_packet = None
        for step in range(count):
            if step > 0:
                observations = self._predict_step(observations, input_after(actions))
                starts = np.zeros_like(starts)
            chunks, feedback_state = self._ask_feedback(observations, feedback_state, starts)
            if chunks.shape[1] > 1:
                return self._actions_from_chunks(chunks, count), feedback_state
            if self._feedback_hides_memory:
                raise imagined_steps_error()
            if self._probe.calls in _MEMORY_CHECKS:
                self._probe.check()
            actions.append(chunks[:, 0])
            if step == send_every - 1:  # copied, as the later steps may change it in place
                state_at_next_packet = copy.deepcopy(feedback_state)
        return actions, state_at_next_packet

    def _predict_step(self, observations: Nested, actions: Array) -> Nested:
        if self._remote.discrete:
            actions = actions.astype(self._remote.default.dtype)
        return predicted_by(self._model, observations, actions)

    def _extended_past(self, past: Array, inputs: list[Array]) -> Array:
        """The state's `past` at the next packet, once these inputs (oldest first) have acted."""
        if not self._past_steps:
            return past
        newest_first = np.stack(inputs[::-1], axis=1)
        return np.concatenate([newest_first, past], axis=1)[:, : self._past_steps]


def _check_can_predict(name: str, remote: RemoteActions) -> None:
    if not remote.playback.keeps_schedule:
        raise InputError(
            f"{name} must know at which step each action acts: use send_every in place of "
            "request_at, and stamped=True"
        )
    if remote.playback.mixes_actions:
        raise InputError(f"{name} predicts with its own actions, which blend would change")
    if remote.sensor_network and not remote.form.shows_observation_age:
        raise InputError(f"{name} must see the observation's age: pass pending=True")


def predicted_by(model: Model, observations: Nested, actions: Array) -> Nested:
    predicted = model(observations, actions.copy())
    try:
        return each_array(_checked_prediction, observations, predicted)
    except (KeyError, IndexError, TypeError):
        raise InputError("model must return every part of the observations it is given") from None


def _checked_prediction(before: Array, predicted: Nested) -> Array:
    """The prediction in the env's own precision, as an ONNX or torch agent takes no other."""
    after = np.asarray(predicted)
    if after.shape != before.shape:
        raise InputError(
            f"model must turn observations of shape {before.shape} into ones of the "
            f"same shape, but gave {after.shape}"
        )
    if before.dtype.kind == "f":
        after = after.astype(before.dtype, copy=False)
    if after.dtype.kind == "f" and not all_finite(after):
        raise InputError("the model predicts NaN or infinity: keep its predictions bounded")
    return after


def _replaced(rows: Array, whole: Array, values: Array) -> Array:
    """A copy of `whole` with `values` in these rows. It keeps integers, unless given fractions."""
    replaced = whole.astype(np.result_type(whole, values))
    replaced[rows] = values
    return replaced
