"""Random numbers that are a pure function of (episode key, stream, step).

NumPy has no batch of independent generators, and calling one generator per episode costs more
than the physics. So each stream is a SplitMix64 sequence (Steele, Lea and Flood, 2014), whose
k-th word can be computed directly, for all episodes at once.
"""

import functools

import numpy as np

from ncs_gym.checks import Array

# SplitMix64's constants.
_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = (
    (np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)),
    (np.uint64(27), np.uint64(0x94D049BB133111EB)),
)
_LAST_SHIFT = np.uint64(31)

# A word's lower 12 bits pick an angle, and its upper 52 make a uniform number.
_ANGLE_BITS = np.uint64(12)
_ANGLE_COUNT = 2**12
_ANGLE_MASK = _ANGLE_COUNT - 1
_ANGLES = (np.arange(_ANGLE_COUNT) + 0.5) * (2 * np.pi / _ANGLE_COUNT)
_COSINES = np.cos(_ANGLES)
_SINES = np.sin(_ANGLES)

# Stream numbers.
DELAY = 0
NOISE = 1  # and those after it: one for each pair of normals
NETWORK_START = 1000
START_STATE = 1001  # and those after it: one for each state
VARY = 1100  # and those after it: one for each number that may vary
SENSOR = 2000  # added to each, for the sensor's link and noise


def _mix(words: Array) -> Array:
    for shift, factor in _ROUNDS:
        words ^= words >> shift
        words *= factor
    words ^= words >> _LAST_SHIFT
    return words


@functools.lru_cache(maxsize=64)
def offsets(first_stream: int, streams: int, steps: int) -> Array:
    """Where consecutive streams lie relative to an episode's position: (streams, steps, 1)."""
    origins = _mix(np.arange(first_stream + 1, first_stream + streams + 1, dtype=np.uint64))
    return origins[:, None, None] + np.arange(steps, dtype=np.uint64)[:, None] * _GAMMA


def network_start_offset(first_stream: int) -> Array:
    """The offset of the one word that starts a link's network."""
    return offsets(first_stream + NETWORK_START, streams=1, steps=1)[0, 0]


def draw_words(keys: Array, steps: Array | None, stream_offsets: Array) -> Array:
    """64 random bits for each offset and episode, from each episode's given step (or 0) on."""
    position = keys if steps is None else keys + steps.view(np.uint64) * _GAMMA
    return _mix(position + stream_offsets)


def uniform(words: Array) -> Array:
    """A uniform number in the open interval (0, 1) for each word, from its upper 52 bits."""
    values = (words >> _ANGLE_BITS).view(np.int64).astype(np.float64)
    values += 0.5
    values *= 2.0**-52
    return values


def first_uniforms(keys: Array, stream_offsets: Array) -> Array:
    """The uniforms at these offsets from each episode's step 0."""
    return uniform(draw_words(keys, None, stream_offsets))


def normal_pairs(words: Array, uniforms: Array) -> Array:
    """Two independent standard normals a word, by Box-Muller.

    Words (n, steps, batch) and their `uniforms` give normals (steps, 2n, batch).

    The lower 12 bits pick one of 4096 even angles, which leaves every moment below that order
    exact and spares the sine and cosine.
    """
    radius = np.log(uniforms)
    radius *= -2.0
    np.sqrt(radius, out=radius)
    angle = words.view(np.int64) & _ANGLE_MASK
    pairs, steps, batch = words.shape
    normals = np.empty((steps, 2 * pairs, batch))
    np.multiply(_COSINES.take(angle), radius, out=normals[:, 0::2].swapaxes(0, 1))
    np.multiply(_SINES.take(angle), radius, out=normals[:, 1::2].swapaxes(0, 1))
    return normals


class InverseCdf:
    """Turns uniforms into outcomes, for one or several discrete laws (the rows)."""

    _BINS = 4096

    def __init__(self, laws: Array) -> None:
        rows, self._outcomes = laws.shape
        cdf = np.cumsum(laws, axis=1)
        # Row r covers [r, r + 1), so one sorted array serves all rows.
        self._edges = (cdf / cdf[:, -1:] + np.arange(rows)[:, None]).ravel()
        # A binary search for every draw is slow. Most bins hold no edge, and give their answer.
        grid = np.arange(rows * self._BINS + 1) / self._BINS
        low = self._edges.searchsorted(grid[:-1], side="right")
        high = self._edges.searchsorted(grid[1:], side="left")
        self._outcome_of_bin = np.where(low == high, low % self._outcomes, -1)

    def __call__(self, uniforms: Array, row: Array | None = None) -> Array:
        # The factor keeps row + u from rounding up into the next row.
        points = uniforms if row is None else row + uniforms * (1 - 1e-13)
        outcomes = self._outcome_of_bin.take((points * self._BINS).astype(np.intp))
        unsure = outcomes < 0
        if np.count_nonzero(unsure):
            indices = self._edges.searchsorted(points[unsure], side="right")
            outcomes[unsure] = indices % self._outcomes
        return outcomes
