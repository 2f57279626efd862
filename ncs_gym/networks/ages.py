"""Works out from the delays alone which packet acts: the newest that has arrived.

The *age* at a step is how many steps before it that packet was sent.
"""

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.networks.mixture import MixedNetwork
from ncs_gym.networks.models import LOST, IndependentNetwork, Network
from ncs_gym.networks.packets import MAX_REACH, Packets

LONGEST_BLOCK = 150  # steps whose ages are worked out together


def ages_of(delays: Array) -> Array:
    """The age at each step, for `delays` (steps, runs). The packet of step −1 counts as arrived."""
    steps = np.arange(len(delays))[:, None]
    arrives_in_time = (delays != LOST) & (steps + delays < len(delays))
    sent, run = np.nonzero(arrives_in_time)
    newest = np.full(delays.shape, -1)
    arrival = sent + delays[sent, run]
    np.maximum.at(newest, (arrival, run), sent)
    return steps - np.maximum.accumulate(newest)


class Ages:
    """The delays and ages of a batch of episodes, drawn ahead for a block of steps at a time."""

    def __init__(self, network: Network, packets: Packets, batch: int) -> None:
        reach = packets.reach
        self._network = network
        self._packets = packets
        self._reach = reach
        self.memoryless = isinstance(network, IndependentNetwork)
        # The tables of `_newest_arrivals`.
        self._lags = np.arange(reach, dtype=np.uint16)[:, None, None]
        self._freshness = (reach - self._lags).astype(np.uint8)

        # The block, a row a step. `_delays` begins with the `reach` packets before it, and
        # `_network_states` with the state before it.
        self._network_states = [network.start(np.full(batch, 0.5))]
        self._delays = np.full((reach, batch), LOST, np.int16)
        self._ages = np.empty(0)
        self.drawn = 0
        """How many steps the block has."""
        self.used = 0
        """How many of the block's steps have been taken."""
        self.latest = np.full(batch, reach)
        """Each episode's age at the last step, which is at most the reach."""

    def advance(self) -> int:
        """Take a step, and return its row in the block."""
        row = self.used
        self.latest = self._ages[row]
        self.used = row + 1
        return row

    def restart(self, episodes: Array, uniforms: Array | None) -> None:
        """Forget these episodes' packets. A network with memory starts anew from `uniforms`."""
        self._drop_block()
        self._delays[:, episodes] = LOST
        self.latest = self.latest.copy()
        self.latest[episodes] = self._reach
        if uniforms is not None:
            self._network_states[0][..., episodes] = self._network.start(uniforms)

    def deliver_last_packet(self, episodes: Array) -> None:
        """Let these restarted episodes begin as if the packet of step −1 had come at once."""
        self._delays[-1, episodes] = 0
        self.latest[episodes] = 0

    def draw_block(self, uniforms: Array, scripted: dict[int, Array]) -> Array:
        """Draw a block's delays from `uniforms` (steps, batch) or `scripted`; return its ages."""
        self._drop_block()
        delays = self._draw_delays(uniforms)
        for episode, script in scripted.items():
            delays[:, episode] = script
        self.drawn = len(delays)
        self._delays = np.concatenate([self._delays, delays])
        self._ages = self._newest_arrivals(self._delays[1:])
        return self._ages

    def _drop_block(self) -> None:
        """Forget what was drawn beyond the current step."""
        self._delays = self._delays[self.used : self.used + self._reach]
        if not self.memoryless:
            self._network_states = [self._network_states[self.used]]
        self.used = 0
        self.drawn = 0

    def _draw_delays(self, uniforms: Array) -> Array:
        if self.memoryless:
            delays, _ = self._network.step(self._network_states[0], uniforms)
            return delays
        delays = np.empty(uniforms.shape, np.int16)
        states = self._network_states[:1]
        for step, row in enumerate(uniforms):
            delays[step], state = self._network.step(states[-1], row)
            states.append(state)
        self._network_states = states
        # Delays from MAX_REACH on count as lost on any link, so they are left out of the check.
        self._packets.check_delays("the network's step()", delays * (delays < MAX_REACH))
        return delays

    def _newest_arrivals(self, delays: Array) -> Array:
        """`ages_of`, capped at the reach, by sliding windows, which are faster on a wide batch.

        `delays` (reach − 1 + steps, batch), int16, starts reach − 1 packets before the first step.
        """
        reach = self._reach
        row_stride, column_stride = delays.strides
        # windows[i, k] is the delay of packet k − i. Read unsigned, a loss (−1) is the latest.
        windows = np.ndarray(
            shape=(reach, len(delays) - reach + 1, delays.shape[1]),
            dtype=np.uint16,
            buffer=delays,
            offset=(reach - 1) * row_stride,
            strides=(-row_stride, row_stride, column_stride),
        )
        arrived = (windows <= self._lags).view(np.uint8)
        return (reach - np.maximum.reduce(arrived * self._freshness)).astype(np.int64)

    @property
    def chosen_network(self) -> Array | None:
        """Each episode's index in `one_of`, if the network is a mixture."""
        if not isinstance(self._network, MixedNetwork):
            return None
        return self._network.chosen(self._network_states[0])

    def recent_delays(self) -> Array:
        """The delays of the last packets, newest first: (reach, batch)."""
        return self._delays[self.used : self.used + self._reach][::-1].copy()
