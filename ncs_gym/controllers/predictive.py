"""`repeat`, `ol` and `vci` for any feedback policy and any model. Batches lie on the first axis."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.controllers.base import Policy, check_observation
from ncs_gym.controllers.batches import checked_actions, each_array, first_array
from ncs_gym.controllers.functions import FunctionPolicy
from ncs_gym.controllers.memory import Sequential, Watched, imagined_steps_error, is_sequential
from ncs_gym.system.network import IndependentNetwork
from ncs_gym.system.remote_actions import RemoteActions
from ncs_gym.theory.age import late_probabilities
from ncs_gym.theory.true_age import age_hazards

PREDICTIVE = ("repeat", "ol", "vci", "vci-markov")
_MEMORY_CHECKS = (3, 70, 2000)  # after so many calls of the feedback

Model = Callable[[Any, Array], Any]
"""From batches of observations and actions to the next observations."""


class Predictive:
    """Entry j is the feedback's action on the observation that is predicted j steps ahead.

    The prediction follows the expected input: the new entry, unless it comes too late, which for
    `ol` it never does. The state is the expected buffer, and the feedback's own state.
    """

    def __init__(
        self, name: str, remote: RemoteActions, feedback: Policy, model: Model | None
    ) -> None:
        if name != "repeat" and not callable(model):
            raise InputError(
                f"{name} needs model=, a function (observations, actions) → next observations: "
                "try ncs_gym.fit_model(env), or use repeat, which needs none"
            )
        hides_memory = isinstance(feedback, Sequential) and type(feedback.policy) is FunctionPolicy
        if hides_memory and name != "repeat":
            raise imagined_steps_error()
        self._remote, self._feedback = remote, Watched(feedback, imagined=True)
        self.sequential = is_sequential(feedback)
        self._model = None if name == "repeat" else model
        self._late = _hazards(name, remote).reshape(-1, *[1] * remote.default.ndim)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        remote, (S, reach, _) = self._remote, self._remote.packets
        if remote.observation_size is not None:
            observation = check_observation(observation, remote.observation_size)
            observation = observation[..., : remote.own_size]
        single = np.ndim(first_array(observation)) == remote.own_dimensions
        seen = each_array(lambda part: np.array(part)[None if single else ...], observation)
        batch = len(first_array(seen))
        starts = np.broadcast_to(np.ravel(False if episode_start is None else episode_start), batch)
        older, own = state or (np.zeros((batch, reach, *remote.default.shape)), None)
        older = np.where(
            (starts | (state is None)).reshape(-1, *[1] * self._late.ndim), remote.default, older
        )

        action, own = self._act(seen, own, starts, deterministic)
        packet, imagined = [action] * S, own
        for step in range(S - 1 if self._model else 0):
            late = self._late[step]
            expected = action + late * (older[:, step] - action) if late.any() else action
            seen = self._following(seen, expected)
            action, imagined = self._act(seen, imagined, np.zeros(batch, bool), deterministic)
            packet[step + 1] = action
        packets = np.stack(packet, axis=1)
        flat = packets.reshape(batch, -1)
        return flat[0] if single else flat, (self._next_buffer(packets, older), own)

    def _act(self, seen: Any, state: Any, starts: Array, deterministic: bool) -> tuple[Array, Any]:
        remote = self._remote
        seen = each_array(np.array, seen)  # the feedback may change it in place
        actions, state = self._feedback.predict(seen, state, starts, deterministic=deterministic)
        if self._model and self._feedback.calls in _MEMORY_CHECKS:
            self._feedback.doubts()
        try:
            actions = checked_actions(actions, len(starts), remote.low, remote.high)
        except InputError as error:
            raise InputError(
                "feedback must give one finite action for each observation of the env without a "
                f"network: {error}"
            ) from None
        return actions.clip(remote.low, remote.high).astype(remote.default.dtype), state

    def _following(self, seen: Any, actions: Array) -> Any:
        assert self._model is not None
        following = each_array(np.asarray, self._model(seen, actions.copy()))
        got, wanted = first_array(following), first_array(seen)
        if got.shape != wanted.shape or not np.isfinite(got).all():
            raise InputError(
                f"model must turn observations of shape {wanted.shape} into finite ones of the "
                f"same shape, but gave {got.shape}"
            )
        return following

    def _next_buffer(self, packets: Array, older: Array) -> Array:
        remote, steps = self._remote, np.arange(self._remote.packets.reach)
        padded = packets[:, remote.packets.entry(steps)]
        plan = padded + self._late * (older - padded)
        later = steps + remote.send_every
        following = plan[:, later.clip(max=steps[-1])]
        if not remote.packets.holds:
            following[:, later > steps[-1]] = remote.default
        return following


def _hazards(name: str, remote: RemoteActions) -> Array:
    reach = remote.packets.reach
    if not name.startswith("vci"):
        return np.zeros(reach)
    if remote.default.dtype.kind != "f":
        raise InputError(
            f"{name} predicts through the expected input, and Discrete actions have none: "
            "use ol or repeat"
        )
    if name == "vci":
        return late_probabilities(remote.network.delay_law, reach)
    if remote.send_every > 1 and not isinstance(remote.network, IndependentNetwork):
        raise InputError("vci-markov needs send_every=1 on a network with memory: use vci")
    return age_hazards(remote.network, reach)
