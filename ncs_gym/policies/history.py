"""A memory of measurements and inputs, for a policy that lacks the state. It has no model."""

from dataclasses import dataclass

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.policies.transforms import Transform

SPANS = (1, 2, 4, 8, 16, 32, 64)
"""The steps that each running average spans. A span of 1 gives the newest value itself."""


@dataclass(frozen=True)
class History(Transform):
    """Appends the last input, and the differences between running averages of ever longer spans.

    The averages are of the measurements, which come first in an observation, and of the inputs.
    Which input acted is unknown, so a weighted mean of those that were due stands for it.
    """

    measurements: Array
    """How many of an observation's first numbers are measurements."""
    spans: Array
    from_observation: Array
    """The mean input's weights on the pending inputs: (inputs, observation size)."""
    from_packet: Array
    """The mean input's weights on the packet that is being sent: (inputs, packet size)."""

    @staticmethod
    def added_size(measurements: int, inputs: int, longest_span: int = SPANS[-1]) -> int:
        """How many numbers `see` appends for the spans up to `longest_span`, which come first."""
        return inputs + SPANS.index(longest_span) * (measurements + inputs)

    @staticmethod
    def units(of_measurements: Array, of_inputs: Array) -> Array:
        """For each number that `see` appends, the unit of its signal."""
        return np.append(of_inputs, np.tile(np.append(of_measurements, of_inputs), len(SPANS) - 1))

    def see(self, inner: Array, steps: Array, memory: Array | None) -> tuple[Array, Array]:
        """The longer observation, and the averages (episodes, spans, measurements + inputs)."""
        count = int(self.measurements)
        at_start = np.pad(inner[:, :count], ((0, 0), (0, len(self.from_packet))))
        averages = np.repeat(at_start[:, None], len(self.spans), axis=1)
        if memory is not None:
            newest = np.hstack([inner[:, :count], memory[:, 0, count:]])
            updated = memory + (newest[:, None] - memory) / self.spans[:, None]
            averages = np.where((steps == 0)[:, None, None], averages, updated)
        last_input = averages[:, 0, count:]
        differences = np.diff(averages, axis=1).reshape(len(inner), -1)
        return np.hstack([inner, last_input, differences]).astype(np.float32), averages

    def remember(
        self, packets: Array, inner: Array, memory: Array, offset: Array | float = 0
    ) -> Array:
        """The averages with this step's mean input, plus any `offset` known to have acted too."""
        expected_input = inner @ self.from_observation.T + packets @ self.from_packet.T
        averages = memory.copy()
        averages[:, 0, int(self.measurements) :] = expected_input + offset
        return averages
