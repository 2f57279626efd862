"""`ol`, `vci` and `vci-markov`, for any feedback and any model."""

from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.networked.remote_actions import RemoteActions
from ncs_gym.networks.models import IndependentNetwork
from ncs_gym.policies.memory import imagined_steps_error
from ncs_gym.policies.protocol import Policy
from ncs_gym.prediction.base import Model, Plans, Predicting
from ncs_gym.theory.age import late_probabilities
from ncs_gym.theory.true_age import age_hazards


class PredictingVci(Predicting):
    """Entry j is the feedback's action on the observation that is predicted j steps ahead.

    The prediction follows the expected input: the new entry, unless it comes too late, which for
    `ol` it never does.
    """

    def __init__(
        self, name: str, remote: RemoteActions, feedback: Policy, model: Model | None
    ) -> None:
        super().__init__(name, remote, feedback, model, remote.packets.reach)
        if self._hides_memory:
            raise imagined_steps_error()
        self._late = _hazards(name, remote).reshape(-1, *[1] * remote.default.ndim)

    def _plan(self, seen: Any, ages: Array, plans: Plans, starts: Array) -> tuple[Array, Plans]:
        remote, (S, reach, holds), older = self._remote, self._remote.packets, plans.coming

        def expected(actions: list[Array]) -> Array:
            step, entry = min(len(actions), reach) - 1, actions[min(len(actions), S) - 1]
            if len(actions) > S and not holds:
                return plans.default
            late = self._late[step]
            return entry + late * (older[:, step] - entry) if late.any() else entry

        now = self._now(seen, ages, plans.past)
        actions, own = self._imagine(now, plans.feedback, starts, S, expected)
        packets = np.stack(actions[:S], axis=1)
        acted = [expected(actions[: step + 1]) for step in range(remote.send_every)]
        coming, past = (
            self._coming(packets, older, plans.default),
            self._with_past(plans.past, acted),
        )
        return packets, Plans(coming, own, past, plans.default)

    def _whole_chunk(self, chunk: Array, count: int) -> list[Array]:
        raise InputError("vci and ol ask for one action at a time. For chunks, use pc or repeat")

    def _coming(self, packets: Array, older: Array, default: Array) -> Array:
        remote, steps = self._remote, np.arange(self._remote.packets.reach)
        padded = packets[:, remote.packets.entry(steps)]
        plan = padded + self._late * (older - padded)
        later = steps + remote.send_every
        following = plan[:, later.clip(max=steps[-1])]
        if not remote.packets.holds:
            following[:, later > steps[-1]] = default[:, None]
        return following


def _hazards(name: str, remote: RemoteActions) -> Array:
    reach = remote.packets.reach
    if not name.startswith("vci"):
        return np.zeros(reach)
    if remote.default.dtype.kind != "f":
        raise InputError(
            f"{name} predicts through the expected input, and Discrete actions have none: "
            "use pc, ol or repeat"
        )
    if name == "vci":
        return late_probabilities(remote.network.delay_law, reach)
    if remote.send_every > 1 and not isinstance(remote.network, IndependentNetwork):
        raise InputError("vci-markov needs send_every=1 on a network with memory: use vci")
    return age_hazards(remote.network, reach)
