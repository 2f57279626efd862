"""`pc` for any feedback and any model."""

import numpy as np

from ncs_gym.checks import Array, as_integer
from ncs_gym.controllers.pc import MAX_FIXED_NUMBERS
from ncs_gym.networked.remote_actions import RemoteActions
from ncs_gym.policies.batches import Nested
from ncs_gym.policies.protocol import Policy
from ncs_gym.prediction.base import ControllerState, filled
from ncs_gym.prediction.predicting import Model, Predicting
from ncs_gym.theory.true_age import delay_to_cover

COVERED_BY_PC = 0.95
"""The share of steps whose age the usual `tau_max` covers."""


def usual_tau_max(remote: RemoteActions) -> int:
    return delay_to_cover(remote.network, COVERED_BY_PC, remote.send_every)


class PredictingPc(Predicting):
    """Fixes each action `tau_max` steps ahead, and repeats it in every packet.

    That turns a random delay into a constant one. Entries past the fixed ones go on predicting.
    """

    def __init__(
        self, remote: RemoteActions, feedback: Policy, model: Model | None, tau_max: int | None
    ) -> None:
        if tau_max is None:
            tau_max = usual_tau_max(remote)
        self.tau_max = as_integer("tau_max", tau_max, 0, MAX_FIXED_NUMBERS)
        super().__init__("pc", remote, feedback, model, coming_steps=self.tau_max)

    @property
    def needed_length(self) -> int:
        """The length of the shortest packet that carries every fixed action."""
        return self.tau_max + self._remote.send_every

    def _plan_from_present(
        self, observations: Nested, state: ControllerState, starts: Array
    ) -> tuple[Array, ControllerState]:
        length = self._remote.packets.length
        send_every = self._remote.send_every
        fixed = list(state.coming.swapaxes(0, 1))

        for action in fixed:
            observations = self._predict_step(observations, action)
        new, feedback_state = self._imagine(
            observations,
            state.feedback,
            starts,
            count=length - self.tau_max,
            input_after=lambda actions: actions[-1],
        )

        planned = fixed + new
        inputs = np.stack(planned, axis=1)
        next_state = ControllerState(
            coming=inputs[:, send_every : send_every + self.tau_max],
            feedback=feedback_state,
            past=self._extended_past(state.past, planned[:send_every]),
            default=state.default,
        )
        return inputs[:, :length].astype(self._remote.default.dtype), next_state

    def _actions_from_chunks(self, chunks: Array, count: int) -> list[Array]:
        return list(filled(chunks, count).swapaxes(0, 1))
