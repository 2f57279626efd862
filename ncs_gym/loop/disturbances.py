"""What befalls an episode whatever the actions: its start, its delays and its noise."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ncs_gym.checks import Array, InputError, as_array, nearest
from ncs_gym.loop.schedule import Schedule
from ncs_gym.loop.signals import with_steady_states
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
    """Row k of this and of `sensor_delays` is for y(k), so both need a row more than the steps."""
    setpoints: Schedule | None = None
    """A schedule of [r, xᵣ, uᵣ], like `Tracking.schedule`."""


NO_SCRIPT = Script()


def read_script(task: Task, options: Mapping[str, object] | None) -> Script:
    if options is None:
        return NO_SCRIPT
    if not isinstance(options, Mapping):
        raise InputError(f"options must be a dict with any of {', '.join(Script._fields)}")
    for key in options:
        if key not in Script._fields:
            _object_to(key)

    parts: dict[str, Any] = {
        key: _read_option(task, key, options[key])
        for key in Script._fields
        if options.get(key) is not None
    }
    script = Script(**parts)
    if script.sensor_noise is not None and len(script.sensor_noise) == 0:
        raise InputError("the option 'sensor_noise' needs a row for the measurement at the reset")
    return script


def _object_to(key: str) -> None:
    """Refuse a near miss of a reset option. Other keys only warn, as libraries add their own."""
    if key in ("reset_mask", "minari_autoseed"):  # Gymnasium's and Minari's
        return
    close = nearest(key, Script._fields, cutoff=0.7)
    if close:
        raise InputError(f"unknown reset option {key!r}. Did you mean {close!r}?")
    warnings.warn(
        f"the reset option {key!r} is unknown, and does nothing. The options are "
        f"{', '.join(Script._fields)}",
        stacklevel=5,
    )


def _read_option(task: Task, key: str, value: object) -> Array | Schedule:
    name = f"the option {key!r}"
    if key == "setpoints":
        if task.tracking is None:
            raise InputError(f"{name} needs an env that shows them: make it with setpoints=[]")
        setpoints = Schedule.read(name, value, task.setpoint_size)
        return with_steady_states(setpoints, task, task.tracking.steady_states)
    if key == "state":
        state = as_array(name, as_array(name, value).ravel(), (task.states,))
        task.check_start(name, state)
        return state
    if key == "noise":
        return as_array(name, value, (None, task.states))
    if key == "delays":
        delays = as_delays(name, value)
        task.packets.check_delays(name, delays)
        return delays

    if task.sensor is None:
        raise InputError(f"{name} needs an env with sensor_network, C or sensor_noise_std")
    if key == "sensor_noise":
        return as_array(name, value, (None, task.outputs))
    sensor_delays = as_delays(name, value)
    task.sensor.packets.check_delays(name, sensor_delays[1:])  # y(0) needs no network
    return sensor_delays


def noise_root(covariance: Array) -> Array:
    """F with F Fᵀ = covariance, with a column for each state that gets noise."""
    noisy = covariance.diagonal() > 0
    root = _symmetric_root(covariance)[:, noisy]
    sizes, correlation = correlations(covariance)
    relative_errors = (root @ root.T - covariance) / np.outer(sizes, sizes)
    if np.abs(relative_errors[noisy][:, noisy]).max(initial=0) > 1e-6:  # very unlike units
        return sizes[:, None] * _symmetric_root(correlation)[:, noisy]
    return root


def _symmetric_root(matrix: Array) -> Array:
    """The symmetric square root, which is unique: a seed gives the same noise on every machine."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


class Disturbances:
    """Draws one link's delays and the noise beside it, for a batch, a block of steps at a time.

    The draws depend only on each episode's key and step, so the block length changes no result.
    """

    def __init__(
        self, link: Link, covariance: Array, batch: int, longest_block: int, first_stream: int = 0
    ) -> None:
        self._link = link
        root = noise_root(covariance)
        self._noise_root = np.pad(root, ((0, 0), (0, root.shape[1] % 2)))  # normals come in pairs
        pairs = self._noise_root.shape[1] // 2
        self._step_offsets = streams.offsets(
            first_stream + streams.DELAY, streams=streams.NOISE + pairs, steps=longest_block
        )
        self._start_offset = streams.network_start_offset(first_stream)
        self._keys = np.zeros(batch, np.uint64)
        self._scripts: dict[int, tuple[Array | None, Array | None]] = {}  # delays and noise

    def start(
        self, episodes: Array, keys: Array, delays: Array | None = None, noise: Array | None = None
    ) -> None:
        """Begin new episodes on the link, with these scripted `delays` and `noise`, if any."""
        uniforms = None
        if not self._link.ages.memoryless:
            uniforms = streams.first_uniforms(keys, self._start_offset)
        self._link.restart(episodes, uniforms)
        self._keys[episodes] = keys
        self.release(episodes)
        if delays is not None or noise is not None:
            for episode in episodes.tolist():
                self._scripts[episode] = (delays, noise)

    def release(self, episodes: Array) -> None:
        """Stop following these episodes' scripts."""
        if self._scripts:
            for episode in episodes.tolist():
                self._scripts.pop(episode, None)

    def stop_noise(self) -> None:
        self._noise_root = np.zeros_like(self._noise_root)

    def first_noise(self, keys: Array) -> Array:
        """The noise at step 0 of the episodes with these keys: (n, episodes)."""
        _, noise = self._draw(keys, steps=None, length=1)
        return noise[0]

    def draw_block(self, steps: Array, length: int) -> Array:
        """Give the link its delays for `length` steps, and return their noise (length, n, batch).

        Each episode's block begins at its entry of `steps`.
        """
        uniforms, noise = self._draw(self._keys, steps, length)
        delays_by_episode = {}
        for episode, (scripted_delays, scripted_noise) in self._scripts.items():
            span = slice(steps[episode], steps[episode] + length)
            if scripted_delays is not None:
                delays_by_episode[episode] = scripted_delays[span]
            if scripted_noise is not None:
                noise[:, :, episode] = scripted_noise[span]
        self._link.draw_block(uniforms, delays_by_episode)
        return noise

    def _draw(self, keys: Array, steps: Array | None, length: int) -> tuple[Array, Array]:
        """The uniforms for the delays, and the noise."""
        words = streams.draw_words(keys, steps, self._step_offsets[:, :length])
        uniforms = streams.uniform(words)
        normals = streams.normal_pairs(words[streams.NOISE :], uniforms[streams.NOISE :])
        return uniforms[streams.DELAY], self._noise_root @ normals

    def scripted_length(self, steps: Array, length: int, *, of_sensor: bool = False) -> int:
        """How many steps the next block may have: `length`, or fewer if a script ends sooner."""
        for episode, script in self._scripts.items():
            for name, rows in zip(("delays", "noise"), script, strict=True):
                if rows is None:
                    continue
                length = min(length, len(rows) - int(steps[episode]))
                if length <= 0:
                    raise _script_too_short(name, len(rows), of_sensor=of_sensor)
        return length


def _script_too_short(name: str, rows: int, *, of_sensor: bool) -> InputError:
    option = f"sensor_{name}" if of_sensor else name
    extra_row = ", and one for the reset" if of_sensor else ""
    return InputError(
        f"the scripted run is too short: the option {option!r} covers {rows} steps, and the "
        f"episode goes on. Give one entry for every step{extra_row}"
    )


def start_states(task: Task, keys: Array) -> Array:
    """x(0) for each key, or one column for all: (n, 1 or count)."""
    if not any_true(task.initial_spread != 0):
        return task.initial_state[:, None]
    offsets = streams.offsets(streams.START_STATE, streams=task.states, steps=1)[:, 0]
    uniforms = streams.first_uniforms(keys, offsets)
    return task.initial_state[:, None] + task.initial_spread[:, None] * (2 * uniforms - 1)
