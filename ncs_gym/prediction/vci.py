"""`ol`, `vci` and `vci-markov`, for any feedback and any model."""

import functools

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.networked.remote_actions import RemoteActions
from ncs_gym.networks.models import IndependentNetwork
from ncs_gym.policies.batches import Nested
from ncs_gym.policies.memory import imagined_steps_error
from ncs_gym.policies.protocol import Policy
from ncs_gym.prediction.base import ControllerState
from ncs_gym.prediction.predicting import Model, Predicting
from ncs_gym.theory.age import late_probabilities
from ncs_gym.theory.true_age import age_hazards


class PredictingVci(Predicting):
    """Entry j is the feedback's action on the observation that is predicted j steps ahead.

    The prediction follows the expected input. That is the new entry j unless the packet comes too
    late for it, and then whatever the older packets make likely. `ol` takes no packet to be late.
    """

    def __init__(
        self, name: str, remote: RemoteActions, feedback: Policy, model: Model | None
    ) -> None:
        super().__init__(name, remote, feedback, model, coming_steps=remote.packets.reach)
        if self._feedback_hides_memory:
            raise imagined_steps_error()
        action_axes = (1,) * remote.default.ndim
        self._late = _chances_of_being_late(name, remote).reshape(-1, *action_axes)

    def _plan_from_present(
        self, observations: Nested, state: ControllerState, starts: Array
    ) -> tuple[Array, ControllerState]:
        length = self._remote.packets.length
        expected_input = functools.partial(self._expected_input, state)
        actions, feedback_state = self._imagine(
            observations,
            state.feedback,
            starts,
            count=length,
            input_after=expected_input,
        )
        packets = np.stack(actions[:length], axis=1)
        until_next_packet = [
            expected_input(actions[: step + 1]) for step in range(self._remote.send_every)
        ]
        next_state = ControllerState(
            coming=self._coming_inputs(packets, state),
            feedback=feedback_state,
            past=self._extended_past(state.past, until_next_packet),
            default=state.default,
        )
        return packets, next_state

    def _expected_input(self, state: ControllerState, actions: list[Array]) -> Array:
        """The input expected at the step of the last of `actions`, the new packet so far."""
        length, reach, holds = self._remote.packets
        step = len(actions) - 1
        if step >= length and not holds:
            return state.default
        entry = actions[min(step, length - 1)]
        step = min(step, reach - 1)
        late = self._late[step]
        if not late.any():  # which also keeps Discrete actions whole
            return entry
        return entry + late * (state.coming[:, step] - entry)

    def _coming_inputs(self, packets: Array, state: ControllerState) -> Array:
        """The state's `coming` when the next packet is due, with these packets under way too."""
        remote = self._remote
        steps = np.arange(remote.packets.reach)
        entries = packets[:, remote.packets.entry(steps)]
        expected = entries + self._late * (state.coming - entries)
        later_steps = steps + remote.send_every
        coming = expected[:, later_steps.clip(max=steps[-1])]
        if not remote.packets.holds:
            coming[:, later_steps > steps[-1]] = state.default[:, None]
        return coming

    def _actions_from_chunks(self, chunks: Array, count: int) -> list[Array]:
        raise InputError("vci and ol ask for one action at a time. For chunks, use pc or repeat")


def _chances_of_being_late(name: str, remote: RemoteActions) -> Array:
    """For each step ahead, the chance that the new packet has not arrived, if no later one has."""
    reach = remote.packets.reach
    if name == "ol":
        return np.zeros(reach)
    if remote.discrete:
        raise InputError(
            f"{name} predicts through the expected input, and Discrete actions have none: "
            "use pc, ol or repeat"
        )
    if name == "vci":
        return late_probabilities(remote.network.delay_law, reach)
    if remote.send_every > 1 and not isinstance(remote.network, IndependentNetwork):
        raise InputError("vci-markov needs send_every=1 on a network with memory: use vci")
    return age_hazards(remote.network, reach)
