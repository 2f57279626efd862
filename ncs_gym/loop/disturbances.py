"""What befalls an episode whatever the actions: its start, its delays and its noise."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ncs_gym.checks import Array, InputError, as_array, nearest
from ncs_gym.loop.task import Task
from ncs_gym.networks import streams
from ncs_gym.networks.link import Link
from ncs_gym.networks.models import as_delays
from ncs_gym.plants.balance import correlations
from ncs_gym.shortcuts import any_true


class Script(NamedTuple):
    """The parts of an episode that `reset(options=)` dictates; the others stay random."""

    state: Array | None = None
    delays: Array | None = None
    noise: Array | None = None
    sensor_delays: Array | None = None
    sensor_noise: Array | None = None
    """Row k of these two is for y(k), so they need one more than there are steps."""


NO_SCRIPT = Script()


def read_script(task: Task, options: Mapping[str, Any] | None) -> Script:
    if options is None:
        return NO_SCRIPT
    if not isinstance(options, Mapping):
        raise InputError(f"options must be a dict with any of {', '.join(Script._fields)}")
    for key in options:
        # Other libraries add keys of their own, so only a near miss is a mistake.
        if key not in Script._fields and (close := nearest(key, Script._fields, cutoff=0.7)):
            raise InputError(f"unknown reset option {key!r}. Did you mean {close!r}?")
    given = {key: options[key] for key in Script._fields if options.get(key) is not None}
    widths = {"noise": task.states, "sensor_noise": task.outputs}
    for key, value in given.items():
        name = f"the option {key!r}"
        if key.startswith("sensor") and task.sensor is None:
            raise InputError(f"{name} needs an env with sensor_network, C or sensor_noise_std")
        if key == "state":
            given[key] = as_array(name, as_array(name, value).ravel(), (task.states,))
            task.check_start(name, given[key])
        elif key in widths:
            given[key] = as_array(name, value, (None, widths[key]))
        else:
            given[key] = as_delays(name, value)
            if key == "delays":
                task.packets.check_delays(name, given[key])
            elif task.sensor:
                task.sensor.packets.check_delays(name, given[key][1:])
    if len(given.get("sensor_noise", [0])) == 0:
        raise InputError("the option 'sensor_noise' needs a row for the measurement at the reset")
    return Script(**given)


def noise_root(covariance: Array) -> Array:
    """F with F Fᵀ = covariance, with a column for each state that gets noise."""

    def symmetric_root(matrix: Array) -> Array:
        """It is unique, so a seed gives the same noise on every machine."""
        values, vectors = np.linalg.eigh(matrix)
        return ((vectors * np.sqrt(values.clip(0))) @ vectors.T)[:, noisy]

    noisy = covariance.diagonal() > 0
    root, (sizes, unit_form) = symmetric_root(covariance), correlations(covariance)
    misses = (root @ root.T - covariance) / np.outer(sizes, sizes)
    if np.abs(misses[noisy][:, noisy]).max(initial=0) > 1e-6:  # very unlike units
        return sizes[:, None] * symmetric_root(unit_form)
    return root


class Disturbances:
    """Draws the delays of one link and the noise beside it, for a batch, a block of steps at a
    time.

    The draws depend only on each episode's key and step, so the block length changes no result.
    """

    def __init__(
        self, link: Link, covariance: Array, batch: int, longest_block: int, first_stream: int = 0
    ) -> None:
        self._link, root = link, noise_root(covariance)
        self._noise_root = np.pad(root, ((0, 0), (0, root.shape[1] % 2)))
        count = streams.NOISE + self._noise_root.shape[1] // 2
        self._step_offsets = streams.offsets(first_stream + streams.DELAY, count, longest_block)
        self._start_offset = streams.offsets(first_stream + streams.NETWORK_START, 1, 1)[0, 0]
        self._keys = np.zeros(batch, np.uint64)
        self._scripts: dict[int, tuple[Array | None, Array | None]] = {}

    def start(
        self, episodes: Array, keys: Array, delays: Array | None = None, noise: Array | None = None
    ) -> None:
        """Begin new episodes on the link, with these scripted `delays` and `noise`, if any."""
        uniforms = None
        if not self._link.memoryless:
            uniforms = streams.uniform(streams.draw_words(keys, None, self._start_offset))
        self._link.restart(episodes, uniforms)
        self._keys[episodes] = keys
        self.release(episodes)
        if delays is not None or noise is not None:
            self._scripts.update(dict.fromkeys(episodes.tolist(), (delays, noise)))

    def release(self, episodes: Array) -> None:
        """Stop following these episodes' scripts."""
        if self._scripts:
            for episode in episodes.tolist():
                self._scripts.pop(episode, None)

    def first_noise(self, keys: Array) -> Array:
        """That of step 0: (n, episodes)."""
        return self._draw(keys, None, 1)[1][0]

    def draw_block(self, steps: Array, length: int) -> Array:
        """Give the link its delays for `length` steps, and return their noise: (steps, n,
        batch)."""
        (uniforms, noise), delays = self._draw(self._keys, steps, length), {}
        for episode, (given_delays, given_noise) in self._scripts.items():
            span = slice(steps[episode], steps[episode] + length)
            if given_delays is not None:
                delays[episode] = given_delays[span]
            if given_noise is not None:
                noise[:, :, episode] = given_noise[span]
        self._link.draw_block(uniforms, delays)
        return noise

    def _draw(self, keys: Array, steps: Array | None, length: int) -> tuple[Array, Array]:
        words = streams.draw_words(keys, steps, self._step_offsets[:, :length])
        uniforms = streams.uniform(words)
        normals = streams.normal_pairs(words[streams.NOISE :], uniforms[streams.NOISE :])
        return uniforms[streams.DELAY], self._noise_root @ normals

    def scripted_length(self, steps: Array, length: int, prefix: str = "") -> int:
        """`length`, or less if a script ends before."""
        for episode, script in self._scripts.items():
            for name, rows in zip(("delays", "noise"), script, strict=True):
                if rows is None:
                    continue
                length = min(length, len(rows) - int(steps[episode]))
                if length <= 0:
                    raise InputError(
                        f"the scripted run is too short: the option {prefix + name!r} covers "
                        f"{len(rows)} steps, and the episode goes on. Give one entry for every step"
                        + ", and one for the reset"
                        * bool(prefix)
                    )
        return length


def start_states(task: Task, keys: Array) -> Array:
    """x(0) for each key, or one column for all: (n, 1 or count)."""
    if not any_true(task.initial_spread != 0):
        return task.initial_state[:, None]
    offsets = streams.offsets(streams.NETWORK_START + 1, task.states, 1)[:, 0]
    uniforms = streams.uniform(streams.draw_words(keys, None, offsets))
    return task.initial_state[:, None] + task.initial_spread[:, None] * (2 * uniforms - 1)
