"""The recursion on second moments for each kind of controller, and the choice between them."""

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.loop.cases import check_has_exact_costs
from ncs_gym.loop.sensor import Sensor
from ncs_gym.loop.task import Task
from ncs_gym.networks.packets import input_rows
from ncs_gym.plants.balance import balancing_scales
from ncs_gym.plants.plant import spectral_radius
from ncs_gym.theory.augmented import MAX_MODEL_NUMBERS, AgeModel, TooLargeError, check_model_size
from ncs_gym.theory.laws import (
    AgeGains,
    Buffer,
    LinearLaw,
    OutputLaw,
    check_loop_size,
    first_augmented_state,
    with_constant_unit,
)
from ncs_gym.theory.moments import ClosedLoop, start_moments
from ncs_gym.theory.true_age import age_chain, age_law, markov_chain

_LEAST_DECAY = 1e-7
_SQUARINGS = 24  # enough for even the least decay to set in


def closed_loop(task: Task, law: LinearLaw | AgeGains) -> ClosedLoop:
    """Close the loop around a task's linear model, for exact costs and stability.

    Args:
        task: The plant, costs and network of an env, which is `env.unwrapped.task`.
        law: A controller's `law`. A `LinearLaw` is costed exactly on independent and Markov
            networks, and as if delays were independent on any other. `AgeGains` are costed as if
            the age were a Markov chain, which it is with independent delays.

    Returns:
        The loop, with `episode_cost()`, `long_run_cost`, `spectral_radius` and `stable`.

    Raises:
        InputError: With a sensor link, unless the law is a python-control or SciPy controller's.
            Also with `setpoints`, `loads`, `vary` or `one_of`.
        TooLargeError: If the loop has too many states.

    Examples:
        >>> env = gym.make("NetworkedPendulum-v0")
        >>> law = ncs_gym.make_policy("vci", env).law
        >>> ncs_gym.theory.closed_loop(env.unwrapped.task, law).stable
        True
    """
    check_has_exact_costs(task)
    if task.sensor is None:
        return AgeLoop(task, law) if isinstance(law, AgeGains) else BufferLoop(task, law)
    if not isinstance(law, OutputLaw):
        raise InputError("there are no exact costs with a sensor link: use evaluate")
    return TwoLinkLoop(task, law)


class AgeLoop(ClosedLoop):
    """The loop on z = [ψ, 1], with X[i] = E[z zᵀ; the previous age is i]."""

    def __init__(self, task: Task, gains: AgeGains) -> None:
        check_model_size(task.states, task.inputs, task.packets)
        self._task = task
        self._gains = gains
        self._model = AgeModel(task, age_chain(task.network, task.packets.reach))
        self.time_varying = gains.horizon is not None
        self._mode_shares = age_law(task.network, task.packets.reach)
        self._start = self._model.zeros()
        self._start[task.first_age] = start_moments(task, first_augmented_state(task))

    def _mean_step(self) -> Array:
        return self._model.mean_step(self._gains.at(0))

    def _advance(self, moments: Array, step: int | None) -> tuple[Array, float]:
        gains = self._gains.at(step or 0)
        # The moments of [z, U], for each previous age and then for each age.
        cross = gains @ moments
        joint = np.block([[moments, cross.swapaxes(1, 2)], [cross, cross @ gains.swapaxes(1, 2)]])
        joint = np.tensordot(self._model.transitions.T, joint, 1)
        next_moments = self._model.push(joint)
        # Rounding leaves a skew part, on which this recursion need not be stable.
        next_moments = (next_moments + next_moments.swapaxes(1, 2)) / 2
        return next_moments, float(np.vdot(self._model.costs, joint))


class BufferLoop(ClosedLoop):
    """The loop on z = [x, b, memory, 1], where b is what will act if nothing newer arrives.

    A packet with delay d overwrites b from entry d on. That choice depends only on the network's
    state, so one small matrix for each state serves where the model on ψ needs S + 1 large ones.
    """

    def __init__(self, task: Task, law: LinearLaw) -> None:
        n, m = task.plant.B.shape
        memory_size = len(law.update)
        check_loop_size(task, memory_size)
        buffer = Buffer(task)
        self._task = task
        self._is_users_controller = isinstance(law, OutputLaw)
        self._transitions, self._mode_shares, late = markov_chain(task.network, task.packets.reach)
        late = np.repeat(late, m, axis=1)[:, :, None]

        # Each quantity is written as the matrix that gives it from z.
        z = np.eye(n + buffer.size + memory_size + 1)
        buffer_rows = slice(n, n + buffer.size)
        x = z[:n]
        b = z[buffer_rows]
        one = z[-1]
        seen = np.vstack([x, z[n + buffer.size :]])
        packet = law.gain @ seen
        kept = buffer.kept(b, one)

        # The overwritten buffer is kept + in_time ∘ change, with in_time[i] = (d ≤ i).
        self._change = buffer.padded(packet) - kept
        self._in_time_covariance = _overwrite_covariance(late)
        mean_overwritten = kept + (1 - late) * self._change

        # The overwritten buffer's first entry drives the plant, and the others are the next b.
        self._buffer_effect = np.zeros((len(z), len(kept)))
        self._buffer_effect[:n, :m] = task.plant.B * task.input_unit
        self._buffer_effect[buffer_rows] = buffer.shifted(np.eye(len(kept)))
        free_step = np.vstack([task.plant.A @ x, np.zeros_like(b), law.update @ seen, one])
        self._mean_steps = free_step + self._buffer_effect @ mean_overwritten

        R = task.R * np.outer(task.input_unit, task.input_unit)
        cost_if_in_time = packet[:m].T @ R @ packet[:m]
        cost_if_late = kept[:m].T @ R @ kept[:m]
        input_costs = (1 - late[:, :1]) * cost_if_in_time + late[:, :1] * cost_if_late
        self._costs = task.dt * (x.T @ task.Q @ x + input_costs)

        identity = np.eye(n + 1)
        first_z = np.vstack([identity[:n], buffer.first(), law.start, identity[n]])
        self._start = self._mode_shares[:, None, None] * start_moments(task, first_z)

    def _units(self, mean_step: Array) -> Array:
        if not self._is_users_controller:
            return super()._units(mean_step)
        # A user's controller has states of any size, so the loop itself is balanced.
        return with_constant_unit(_units_for_all_powers(mean_step[:-1, :-1]), mean_step)

    def _mean_step(self) -> Array:
        return np.tensordot(self._mode_shares, self._mean_steps, 1)

    def _advance(self, moments: Array, step: int | None) -> tuple[Array, float]:
        scatter = self._in_time_covariance * (self._change @ moments @ self._change.T)
        next_moments = self._mean_steps @ moments @ self._mean_steps.swapaxes(1, 2)
        next_moments += self._buffer_effect @ scatter @ self._buffer_effect.T
        by_next_mode = self._transitions.T @ next_moments.reshape(len(moments), -1)
        return by_next_mode.reshape(moments.shape), float(np.vdot(self._costs, moments))


class TwoLinkLoop(BufferLoop):
    """The loop on [x, b, the controller's state, c, 1], with a mode for two networks' states.

    It serves a linear controller that sees measurements over a second network. c holds what will be
    seen at each coming step if no newer measurement arrives. One with delay d overwrites c from
    entry d on, as a packet does b. To the actuator's side, c is more memory.
    """

    def __init__(self, task: Task, law: OutputLaw) -> None:
        sensor = task.sensor
        assert sensor is not None
        reach = sensor.packets.reach
        c_size = reach * task.outputs
        check_loop_size(task, len(law.update) + c_size)
        super().__init__(task.without_sensor, _with_measurement_buffer(law, sensor))

        self._actuator_shares = self._mode_shares
        self._sensor_transitions, self._sensor_shares, late = markov_chain(sensor.network, reach)
        late = np.repeat(late, task.outputs, axis=1)[:, None, :, None]
        size = self._start.shape[-1]
        modes = len(self._sensor_shares) * len(self._actuator_shares)
        if modes * size**2 > MAX_MODEL_NUMBERS:
            raise TooLargeError(
                f"{modes} pairs of network states with {size - 1} loop states each are past the "
                f"limit of {MAX_MODEL_NUMBERS:,} for pairs × states²: use evaluate"
            )

        # The overwritten c is c + in_time ∘ (change + the sensor's noise).
        c_rows = slice(size - 1 - c_size, size - 1)
        measurement = np.pad(np.tile(sensor.C, (reach, 1)), ((0, 0), (0, size - task.states)))
        self._c_rows = c_rows
        self._c_change = measurement - np.eye(size)[c_rows]
        self._sensor_noise = np.tile(np.diag(sensor.noise_std**2), (reach, reach))
        self._arrival_covariance = _overwrite_covariance(late)
        self._both_in_time = 1 - np.maximum(late, late.swapaxes(-1, -2))
        self._mean_updates = np.tile(np.eye(size), (len(self._sensor_shares), 1, 1, 1))
        self._mean_updates[:, :, c_rows] += (1 - late) * self._c_change

        self._start[:, c_rows, c_rows] += self._actuator_shares[:, None, None] * self._sensor_noise
        self._start = np.kron(self._sensor_shares[:, None, None], self._start)
        self._mode_shares = np.kron(self._sensor_shares, self._actuator_shares)

    def _mean_step(self) -> Array:
        acting = np.tensordot(self._actuator_shares, self._mean_steps, 1)
        measuring = np.tensordot(self._sensor_shares, self._mean_updates[:, 0], 1)
        return acting @ measuring

    def _advance(self, moments: Array, step: int | None) -> tuple[Array, float]:
        by_sensor_mode = moments.reshape(len(self._sensor_shares), -1, *moments.shape[1:])
        if step != 0:  # y(0) needs no network, and is in c from the start
            by_sensor_mode = self._after_measurement(by_sensor_mode)
        next_moments = []
        costs = []
        for mode_moments in by_sensor_mode:
            advanced, cost = super()._advance(mode_moments, step)
            next_moments.append(advanced)
            costs.append(cost)
        return np.concatenate(next_moments), sum(costs)

    def _after_measurement(self, moments: Array) -> Array:
        """The moments after a measurement. Axis 0 is the sensor link's state, 1 the actuator's."""
        mode_probabilities = moments[..., -1:, -1:]
        scatter = self._arrival_covariance * (self._c_change @ moments @ self._c_change.T)
        scatter += self._both_in_time * self._sensor_noise * mode_probabilities
        moments = self._mean_updates @ moments @ self._mean_updates.swapaxes(-1, -2)
        moments[..., self._c_rows, self._c_rows] += scatter
        return np.tensordot(self._sensor_transitions.T, moments, 1)


def _with_measurement_buffer(law: OutputLaw, sensor: Sensor) -> OutputLaw:
    """The law on [x, the controller's state, c, 1]. It reads y from c, and moves c a step on."""
    p, n = sensor.C.shape
    reach = sensor.packets.reach
    memory_size = len(law.update)
    basis = np.eye(n + memory_size + reach * p + 1)
    memory = basis[n : n + memory_size]
    c = basis[n + memory_size : -1]
    seen = np.vstack([c[:p], memory, basis[-1]])
    next_steps = np.arange(1, reach + 1).clip(max=reach - 1)
    next_c = c[input_rows(next_steps, p)]
    first_c = np.tile(np.pad(sensor.C, ((0, 0), (0, 1))), (reach, 1))
    return OutputLaw(
        gain=law.gain @ seen,
        update=np.vstack([law.update @ seen, next_c]),
        start=np.vstack([law.start, first_c]),
    )


def _overwrite_covariance(late: Array) -> Array:
    """The covariance of the events "delay ≤ i", from columns of the chances that delay > i."""
    transposed = late.swapaxes(-1, -2)
    return np.minimum(late, transposed) * (1 - np.maximum(late, transposed))


def _units_for_all_powers(step: Array) -> Array:
    """Units in which no state moves another by much, after any number of steps.

    To balance one step would not do: a slow mode couples weakly in a step, and strongly in all.
    """
    power = step / (max(spectral_radius(step), 1.0) * (1 + _LEAST_DECAY))
    largest = np.abs(power)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(_SQUARINGS):
            power = power @ power
            if not np.isfinite(power).all():  # rounding has tipped a repeated pole over
                break
            largest = np.maximum(largest, np.abs(power))
    return balancing_scales(largest)
