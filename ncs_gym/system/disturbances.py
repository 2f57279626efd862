"""What befalls an episode whatever the actions: its start, its delays and its noise."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ncs_gym.checks import Array, InputError, as_array, nearest
from ncs_gym.system import streams
from ncs_gym.system.balance import correlations
from ncs_gym.system.network import LOST, IndependentNetwork, as_delays
from ncs_gym.system.task import Task


class Script(NamedTuple):
    """The parts of an episode that `reset(options=)` dictates; the others stay random."""

    state: Array | None = None
    delays: Array | None = None
    noise: Array | None = None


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
    state, delays, noise = (options.get(key) for key in Script._fields)
    if state is not None:
        state = as_array("the option 'state'", state, (task.states,))
        task.check_start("the option 'state'", state)
    return Script(
        state,
        None if delays is None else as_delays("the option 'delays'", delays),
        None if noise is None else as_array("the option 'noise'", noise, (None, task.states)),
    )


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
    """Draws delays and noise for a batch, a block of steps at a time.

    The draws depend only on each episode's key and step, so the block length changes no result.
    """

    def __init__(self, task: Task, batch: int, longest_block: int) -> None:
        self._task = task
        self._history = task.sequence_length
        root = noise_root(task.noise_cov)
        self._noise_root = np.pad(root, ((0, 0), (0, root.shape[1] % 2)))
        pairs = self._noise_root.shape[1] // 2
        self._step_offsets = streams.offsets(streams.DELAY, streams.NOISE + pairs, longest_block)
        self._start_offsets = streams.offsets(streams.NETWORK_START, 1 + task.states, 1)[:, 0]
        self._memoryless = isinstance(task.network, IndependentNetwork)
        self._fixed_start = not task.initial_spread.any()
        self._delays_before = np.full((self._history, 1), LOST, np.int16)
        if task.warm_start:
            self._delays_before[-1:] = 0
        self._keys = np.zeros(batch, np.uint64)
        self._scripts: dict[int, Script] = {}
        self._network_states = [task.network.start(np.full(batch, 0.5))]
        self.delays = np.repeat(self._delays_before, batch, axis=1)
        """The S delays before the block, then those of the block: (S + steps, batch)."""

    def drop_block(self, used: int) -> None:
        """Go on from the block's step `used`, forgetting what was drawn beyond it."""
        self.delays = self.delays[used : used + self._history]
        if not self._memoryless:
            self._network_states = [self._network_states[used]]

    def start(self, episodes: Array, keys: Array, script: Script) -> Array:
        """Begin new episodes, once the block is dropped. Returns their x(0): (n, 1 or count)."""
        task = self._task
        states = task.initial_state[:, None]
        if not (self._memoryless and self._fixed_start):
            uniforms = streams.uniform(streams.draw_words(keys, None, self._start_offsets))
            if not self._memoryless:
                self._network_states[0][..., episodes] = task.network.start(uniforms[0])
            if not self._fixed_start:
                states = states + task.initial_spread[:, None] * (2 * uniforms[1:] - 1)
        self._keys[episodes] = keys
        self.delays[:, episodes] = self._delays_before
        self.release(episodes)
        if script.delays is not None or script.noise is not None:
            self._scripts.update(dict.fromkeys(episodes.tolist(), script))
        return states if script.state is None else script.state[:, None]

    def release(self, episodes: Array) -> None:
        """Stop following these episodes' scripts."""
        if self._scripts:
            for episode in episodes.tolist():
                self._scripts.pop(episode, None)

    def draw_block(self, steps: Array, length: int) -> Array:
        """Extend `delays` by at most `length` steps, and return their noise: (steps, n, batch)."""
        length = self._scripted_length(steps, length)
        words = streams.draw_words(self._keys, steps, self._step_offsets[:, :length])
        uniforms = streams.uniform(words)
        delays = self._draw_delays(uniforms[streams.DELAY])
        normals = streams.normal_pairs(words[streams.NOISE :], uniforms[streams.NOISE :])
        noise = self._noise_root @ normals
        for episode, script in self._scripts.items():
            span = slice(steps[episode], steps[episode] + length)
            if script.delays is not None:
                delays[:, episode] = script.delays[span]
            if script.noise is not None:
                noise[:, :, episode] = script.noise[span]
        self.delays = np.concatenate([self.delays, delays])
        return noise

    def _draw_delays(self, uniforms: Array) -> Array:
        network, states = self._task.network, self._network_states[:1]
        if self._memoryless:
            return network.step(states[0], uniforms)[0]
        delays = np.empty(uniforms.shape, np.int16)
        for step, row in enumerate(uniforms):
            delays[step], state = network.step(states[-1], row)
            states.append(state)
        self._network_states = states
        return delays

    def _scripted_length(self, steps: Array, length: int) -> int:
        for episode, script in self._scripts.items():
            for name, rows in (("delays", script.delays), ("noise", script.noise)):
                if rows is None:
                    continue
                length = min(length, len(rows) - int(steps[episode]))
                if length <= 0:
                    raise InputError(
                        f"the scripted run is too short: the option {name!r} covers {len(rows)} "
                        f"steps, and the episode goes on. Give one entry for every step"
                    )
        return length
