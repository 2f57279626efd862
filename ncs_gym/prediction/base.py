"""What the controllers around any agent share. Batches lie on the first axis.

The agent was made for the env without a network, and is called the *feedback* here. It gives one
action for an observation, or a *chunk* of actions for this step and the next ones.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.networked.remote_actions import RemoteActions
from ncs_gym.policies.batches import (
    Nested,
    actions_in,
    as_chunks,
    as_numpy,
    batch_size,
    checked_actions,
    each_array,
    is_single,
    start_flags,
    take,
)
from ncs_gym.policies.memory import is_sequential
from ncs_gym.policies.protocol import Policy


class ControllerState(NamedTuple):
    """The `state` that `AroundFeedback.predict` takes and returns."""

    coming: Array
    """The inputs that the controller expects at the coming steps, from the packets it has sent."""
    feedback: Any
    """The feedback's own state."""
    past: Array
    """The inputs that the controller expected at the last steps, newest first."""
    default: Array
    """Each episode's default action."""
    history: Any = None
    """The last observations, if the model takes several."""


class AroundFeedback(ABC):
    """Speaks the `Policy` protocol for a subclass that builds packets from a feedback's actions."""

    def __init__(
        self, remote: RemoteActions, feedback: Policy, *, coming_steps: int, past_steps: int
    ) -> None:
        self.sequential = is_sequential(feedback)
        self._remote = remote
        self._feedback = feedback
        self._coming_steps = coming_steps
        self._past_steps = past_steps

    @abstractmethod
    def _plan(
        self, observations: Nested, ages: Array, state: ControllerState, starts: Array
    ) -> tuple[Array, ControllerState]:
        """The packets (batch, S, …) and the next state, for the inner env's observations.

        `ages` tells how many steps old each observation is, and `starts` where episodes begin.
        """

    def predict(
        self,
        observation: Nested,
        state: ControllerState | None = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, ControllerState]:
        self._deterministic = deterministic
        form = self._remote.form
        inner, ages = form.split(observation)
        single = is_single(inner, form.inner_axes)
        observations = each_array(_copy_as_batch if single else np.array, inner)
        starts = start_flags(episode_start, batch_size(observations))

        if state is None:
            everyone = np.ones(len(starts), bool)
            state = self._restarted(self._blank_state(len(starts)), everyone, observations)
        elif starts.any():
            state = self._restarted(ControllerState(*state), starts, observations)
        packets, state = self._plan(
            observations, np.ravel(ages).astype(int), ControllerState(*state), starts
        )
        actions = packets.reshape(len(starts), -1)
        return (actions[0] if single else actions), state

    def _blank_state(self, batch: int) -> ControllerState:
        default = self._remote.default
        return ControllerState(
            coming=np.zeros((batch, self._coming_steps, *default.shape)),
            feedback=None,
            past=np.zeros((batch, self._past_steps, *default.shape)),
            default=np.full((batch, *default.shape), default),
        )

    def _restarted(
        self, state: ControllerState, starts: Array, observations: Nested
    ) -> ControllerState:
        """A copy of the state, in which starting episodes expect only their default action."""
        coming = state.coming.astype(float)
        past = state.past.astype(float)
        defaults = state.default.copy()
        for episode in np.flatnonzero(starts).tolist():
            default = self._remote.default_for(take(observations, episode))
            coming[episode] = past[episode] = defaults[episode] = default
        return state._replace(coming=coming, past=past, default=defaults)

    def _ask_feedback(
        self, observations: Nested, feedback_state: Any, starts: Array
    ) -> tuple[Array, Any]:
        """The feedback's clipped chunks (batch, H, …) and its state. H is 1 for single actions."""
        remote = self._remote
        copies = each_array(np.array, observations)  # the feedback may change them in place
        actions, feedback_state = self._feedback.predict(
            copies, feedback_state, starts, deterministic=self._deterministic
        )
        batch = len(starts)
        rows = self._checked_rows(as_numpy(actions_in(actions)), batch)
        limited = np.minimum(np.maximum(rows, remote.low), remote.high)
        chunks = limited.astype(remote.default.dtype).reshape(batch, -1, *remote.default.shape)
        return chunks, feedback_state

    def _checked_rows(self, actions: Array, batch: int) -> Array:
        """The feedback's actions, one a row. The batch's chunks come one after the other."""
        remote = self._remote
        shape = remote.default.shape
        count = batch
        chunks = as_chunks(actions, shape)
        if chunks is not None and len(chunks) == batch and chunks.size:
            actions = chunks.reshape(-1, *shape)
            count = len(actions)
        try:
            return checked_actions(actions, count, remote.low, remote.high)
        except InputError as error:
            raise InputError(
                f"feedback must give one finite action of shape {shape}, or a chunk with such an "
                f"action a row, for each observation. For this batch of {batch}, {error}"
            ) from None


def _copy_as_batch(part: Nested) -> Array:
    return np.array(part)[None]


def filled(chunks: Array, length: int) -> Array:
    """The chunks, cut to this length or filled up with their last action."""
    return chunks.take(np.arange(length), axis=1, mode="clip")


class Repeating(AroundFeedback):
    """`repeat`: every entry is the feedback's present action, or the packet is its chunk."""

    def __init__(self, remote: RemoteActions, feedback: Policy) -> None:
        super().__init__(remote, feedback, coming_steps=0, past_steps=0)

    def _plan(
        self, observations: Nested, ages: Array, state: ControllerState, starts: Array
    ) -> tuple[Array, ControllerState]:
        remote = self._remote
        chunks, feedback_state = self._ask_feedback(observations, state.feedback, starts)
        chunk_length = chunks.shape[1]
        on_request = remote.playback.request_at is not None
        if on_request and 1 < chunk_length < remote.packets.length:
            raise InputError(
                f"request_at counts a packet's actions: pass sequence_length={chunk_length}"
            )
        has_memory = feedback_state is not None or self.sequential
        if has_memory and chunk_length == 1:
            if on_request:
                raise InputError(
                    "the feedback's memory advances once a step, and with request_at it cannot be "
                    "told how many have passed: use send_every, or a feedback that returns chunks"
                )
            # Its memory counts the env's steps, so it is also asked for those between two packets.
            for _ in range(remote.send_every - 1):
                no_starts = np.zeros(len(starts), bool)
                _, feedback_state = self._ask_feedback(observations, feedback_state, no_starts)
        return filled(chunks, remote.packets.length), state._replace(feedback=feedback_state)
