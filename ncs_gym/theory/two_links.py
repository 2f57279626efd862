"""Exact moments for a linear controller that sees measurements over a second network."""

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.loop.task import Task
from ncs_gym.networks.link import input_rows
from ncs_gym.theory.augmented import MAX_MODEL_NUMBERS, TooLargeError
from ncs_gym.theory.laws import OutputLaw, check_loop_size
from ncs_gym.theory.moments import BufferLoop, overwrite_covariance
from ncs_gym.theory.true_age import markov_chain


class TwoLinkLoop(BufferLoop):
    """The loop on [x, b, the controller's state, c, 1], with a mode for two networks' states.

    c holds what will be seen at each coming step if no newer measurement arrives. One with delay d
    overwrites c from entry d on, as a packet does b. To the actuator's side, c is more memory.
    """

    def __init__(self, task: Task, law: OutputLaw) -> None:
        assert task.sensor is not None
        C, reach, n, own = task.sensor.C, task.sensor.packets.reach, task.states, len(law.update)
        p, variances = len(C), np.diag(task.sensor.noise_std**2)
        check_loop_size(task, own + reach * p)
        basis = np.eye(n + own + reach * p + 1)
        c = basis[n + own : -1]
        seen = np.vstack([c[:p], basis[n : n + own], basis[-1]])
        shifted = c[input_rows(np.arange(1, reach + 1).clip(max=reach - 1), p)]
        first = np.vstack([law.start, np.tile(np.pad(C, ((0, 0), (0, 1))), (reach, 1))])
        update = np.vstack([law.update @ seen, shifted])
        super().__init__(task.without_sensor, OutputLaw(law.gain @ seen, update, first))

        transitions, shares, late = markov_chain(task.sensor.network, reach)
        size, modes = self._start.shape[-1], len(shares) * len(self._mode_law)
        if modes * size**2 > MAX_MODEL_NUMBERS:
            raise TooLargeError(
                f"{modes} pairs of network states with {size - 1} loop states each are past the "
                f"limit of {MAX_MODEL_NUMBERS:,} for pairs × states²: use evaluate"
            )
        self._rows = rows = slice(size - 1 - reach * p, size - 1)
        self._sensor_transitions, self._noise = transitions, np.tile(variances, (reach, reach))
        self._measured = (
            np.pad(np.tile(C, (reach, 1)), ((0, 0), (0, size - n))) - np.eye(size)[rows]
        )
        late = np.repeat(late, p, axis=1)[:, None, :, None]
        self._arrival_covariance = overwrite_covariance(late)
        self._both_in_time = 1 - np.maximum(late, late.swapaxes(-1, -2))
        self._mean_updates = np.tile(np.eye(size), (len(shares), 1, 1, 1))
        self._mean_updates[:, :, rows] += (1 - late) * self._measured
        self._sensor_law, self._actuator_law = shares, self._mode_law
        self._start[:, rows, rows] += self._mode_law[:, None, None] * self._noise
        self._start = np.kron(shares[:, None, None], self._start)
        self._mode_law = np.kron(shares, self._mode_law)

    def _mean_step(self) -> Array:
        acting = np.tensordot(self._actuator_law, self._mean_steps, 1)
        return acting @ np.tensordot(self._sensor_law, self._mean_updates[:, 0], 1)

    def _advance(self, moments: Array, step: int | None) -> tuple[Array, float]:
        by_link = moments.reshape(len(self._sensor_law), -1, *moments.shape[1:])
        if step != 0:  # y(0) needs no network, and is in c from the start
            scatter = self._arrival_covariance * (self._measured @ by_link @ self._measured.T)
            scatter += self._both_in_time * self._noise * by_link[..., -1:, -1:]
            by_link = self._mean_updates @ by_link @ self._mean_updates.swapaxes(-1, -2)
            by_link[..., self._rows, self._rows] += scatter
            by_link = np.tensordot(self._sensor_transitions.T, by_link, 1)
        following, costs = zip(
            *(BufferLoop._advance(self, own, step) for own in by_link), strict=True
        )
        return np.concatenate(following), sum(costs)
