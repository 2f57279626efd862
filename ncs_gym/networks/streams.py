"""Random numbers that are a pure function of (episode key, stream, step).

NumPy has no batch of independent generators, and calling one generator per episode costs more
than the physics. So each stream is a SplitMix64 sequence (Steele, Lea and Flood, 2014), whose
k-th word can be computed directly, for all episodes at once.
"""

import functools

import numpy as np

from ncs_gym.checks import Array

_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = (
    (np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)),
    (np.uint64(27), np.uint64(0x94D049BB133111EB)),
)
_LAST_SHIFT = np.uint64(31)
_ANGLE_BITS = np.uint64(12)
_ANGLES = (np.arange(4096) + 0.5) * (2 * np.pi / 4096)
_COSINES, _SINES = np.cos(_ANGLES), np.sin(_ANGLES)

# Stream numbers. Noise takes one a pair from NOISE on; the start state's follow NETWORK_START.
DELAY, NOISE, NETWORK_START = 0, 1, 1000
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


def draw_words(keys: Array, steps: Array | None, stream_offsets: Array) -> Array:
    """64 random bits for each offset and episode, from each episode's given step (or 0) on."""
    position = keys if steps is None else keys + steps.view(np.uint64) * _GAMMA
    return _mix(position + stream_offsets)


def uniform(words: Array) -> Array:
    """Uniform on the open interval (0, 1), from the upper 52 bits."""
    values = (words >> _ANGLE_BITS).view(np.int64).astype(np.float64)
    values += 0.5
    values *= 2.0**-52
    return values


def normal_pairs(words: Array, uniforms: Array) -> Array:
    """Two independent standard normals a word, by Box-Muller: (n, steps, batch) gives
    (steps, 2n, batch).

    The lower 12 bits pick one of 4096 even angles, which leaves every moment below that order
    exact and spares the sine and cosine.
    """
    radius = np.log(uniforms)
    radius *= -2.0
    np.sqrt(radius, out=radius)
    angle = words.view(np.int64) & 4095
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
        self._guide = np.where(low == high, low % self._outcomes, -1)

    def __call__(self, uniforms: Array, row: Array | None = None) -> Array:
        # The factor keeps row + u from rounding up into the next row.
        points = uniforms if row is None else row + uniforms * (1 - 1e-13)
        outcomes = self._guide.take((points * self._BINS).astype(np.intp))
        unsure = outcomes < 0
        if np.count_nonzero(unsure):
            found = self._edges.searchsorted(points[unsure], side="right")
            outcomes[unsure] = found % self._outcomes
        return outcomes
