"""`pc` for any feedback and any model."""

from typing import Any

import numpy as np

from ncs_gym.checks import Array, as_integer
from ncs_gym.controllers.pc import MAX_FIXED_NUMBERS
from ncs_gym.networked.remote_actions import RemoteActions
from ncs_gym.policies.protocol import Policy
from ncs_gym.prediction.base import Model, Plans, Predicting, filled
from ncs_gym.theory.true_age import delay_to_cover

_COVERED = 0.95  # of the steps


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
        super().__init__("pc", remote, feedback, model, self.tau_max)

    def _plan(self, seen: Any, ages: Array, plans: Plans, starts: Array) -> tuple[Array, Plans]:
        remote, fixed = self._remote, list(plans.coming.swapaxes(0, 1))
        seen, S, every = self._now(seen, ages, plans.past), remote.packets.length, remote.send_every
        for action in fixed:
            seen = self._following(seen, action)
        ahead, own = self._imagine(
            seen, plans.feedback, starts, S - len(fixed), lambda own: own[-1]
        )
        inputs = np.stack(fixed + ahead, axis=1)
        past = self._with_past(plans.past, (fixed + ahead)[:every])
        packets = inputs[:, :S].astype(remote.default.dtype)
        return packets, Plans(inputs[:, every : every + len(fixed)], own, past, plans.default)

    def _whole_chunk(self, chunk: Array, count: int) -> list[Array]:
        return list(filled(chunk, count).swapaxes(0, 1))


def usual_tau_max(remote: RemoteActions) -> int:
    return delay_to_cover(remote.network, _COVERED, remote.send_every)
