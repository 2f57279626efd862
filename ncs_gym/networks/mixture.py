"""A network that is one of several for each episode."""

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.networks.models import IndependentNetwork, Network, outcome_delays, with_loss
from ncs_gym.networks.streams import InverseCdf

_EDGE = 2.0**-53  # a network is promised numbers strictly between 0 and 1


class MixedNetwork:
    """A `one_of` network. Its state is a row for the chosen member, then the members' memories."""

    def __init__(self, members: list[Network], weights: Array) -> None:
        self.members = members
        self.weights = weights
        length = max(len(member.delay_law) for member in members)
        outcomes = np.array([with_loss(member.delay_law, length) for member in members])
        self.delay_law = weights @ outcomes[:, :-1]
        self.beyond_limit = weights @ [getattr(one, "beyond_limit", 0.0) for one in members]
        self._choose = InverseCdf(weights[None])
        self._weights_before = np.cumsum(weights) - weights

        # One table serves all members without memory, however many a range makes.
        self._draw = InverseCdf(outcomes)
        self._delays = outcome_delays(length)
        self._with_memory = []
        self._rows = 1
        for index, member in enumerate(members):
            if not isinstance(member, IndependentNetwork):
                example = member.start(np.full(1, 0.5))
                rows = slice(self._rows, self._rows + example.size)
                self._with_memory.append((index, rows, example.shape[:-1], example.dtype))
                self._rows = rows.stop

    @staticmethod
    def chosen(state: Array) -> Array:
        """Each episode's index in `members`."""
        return state[0].astype(np.int64)

    def start(self, uniforms: Array) -> Array:
        chosen = self._choose(uniforms)
        state = np.zeros((self._rows, len(uniforms)))
        state[0] = chosen
        # Where a number lies within its member's share is a uniform number again.
        within = (uniforms - self._weights_before[chosen]) / self.weights[chosen]
        for index, rows, _, _ in self._with_memory:
            first = self.members[index].start(within.clip(_EDGE, 1 - _EDGE))
            state[rows] = first.reshape(-1, len(uniforms))
        return state

    def step(self, state: Array, uniforms: Array) -> tuple[Array, Array]:
        delays = self._delays.take(self._draw(uniforms, state[0]))
        if self._with_memory:
            state = state.copy()
        for index, rows, shape, dtype in self._with_memory:
            member_state = state[rows].reshape(*shape, len(uniforms)).astype(dtype)
            member_delays, member_state = self.members[index].step(member_state, uniforms)
            state[rows] = member_state.reshape(-1, len(uniforms))
            delays = np.where(state[0] == index, member_delays, delays)
        return delays, state


def members_of(network: Network) -> list[tuple[Network, float]]:
    """The networks that an episode may meet, each with its chance."""
    if not isinstance(network, MixedNetwork):
        return [(network, 1.0)]
    pairs = zip(network.members, network.weights.tolist(), strict=True)
    return [(member, weight) for member, weight in pairs if weight]
