"""The closed loop of plant, network and actuator, for a batch of one or more episodes."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ncs_gym.checks import Array, InputError, as_integer
from ncs_gym.loop.actuator import Actuator
from ncs_gym.loop.disturbances import NO_SCRIPT, Disturbances, Script, start_states
from ncs_gym.loop.observation import AGE, OBSERVATION, OBSERVATION_AGE, SETPOINT
from ncs_gym.loop.schedule import Signal
from ncs_gym.loop.sensor import SensorLink
from ncs_gym.loop.tally import Tally
from ncs_gym.loop.task import Task
from ncs_gym.loop.variation import INPUT_GAIN, DrawnPlants
from ncs_gym.networks.ages import LONGEST_BLOCK
from ncs_gym.networks.streams import SENSOR
from ncs_gym.plants.balance import correlations
from ncs_gym.shortcuts import HoldsViews, all_finite, any_true, for_each_episode

MAX_BATCH = 1_000_000
MAX_STORED_INPUTS = 250_000_000  # 1 GB of packets
_BLOCK_DRAWS = 16384  # steps × episodes a block: enough to spread the calls, and within cache
_FLOAT32 = np.dtype(np.float32)
_FLOAT64 = np.dtype(np.float64)


def episode_key(generator: np.random.Generator) -> int:
    """The one number that fixes an episode's start, delays and noise."""
    return generator.bit_generator.random_raw()


def as_actions(actions: object, shape: tuple[int, ...]) -> Array:
    """Finite float32 actions of exactly this shape; a batch lies on the first axis."""
    try:
        array = np.asarray(actions)
    except (TypeError, ValueError):
        array = np.array(None)  # which is refused below
    if array.dtype == _FLOAT32 and array.shape == shape and all_finite(array):
        return array
    if array.dtype.kind not in "fiu":
        raise InputError(f"an action must be an array of real numbers, of shape {shape}")
    if array.shape != shape:
        raise InputError(
            f"the action must have shape {shape}, a whole sequence of inputs for each env, "
            f"but has shape {array.shape}"
        )
    finite = np.isfinite(array)
    if not finite.all():
        whose = f" of env {np.argwhere(~finite)[0, 0]}" if len(shape) > 1 else ""
        raise InputError(f"the action{whose} holds NaN or infinity; every entry must be finite")
    return array.astype(np.float64).clip(-1, 1).astype(np.float32)


class SumOfSquares:
    """vᵀ form v for each column, as weights · (axes v)². A diagonal form needs no axes."""

    def __init__(self, form: Array) -> None:
        self._weights = form.diagonal().copy()
        self._axes = None
        if not np.array_equal(form, np.diag(self._weights)):
            sizes, correlation = correlations(form)
            weights, axes = np.linalg.eigh(correlation)
            self._weights = weights.clip(0)
            self._axes = axes.T * sizes

    def of(self, columns: Array) -> Array:
        turned = columns if self._axes is None else self._axes.dot(columns)
        return self._weights.dot(turned * turned)


class Loop(HoldsViews):
    """Steps a batch of episodes together. Every env and the harness run on this.

    Arrays have the batch on their last axis. Episodes may be restarted one by one.
    """

    def __init__(self, task: Task, batch: int) -> None:
        max_batch = min(MAX_BATCH, MAX_STORED_INPUTS // task.stored_numbers)
        self.task = task
        self.batch = as_integer("num_envs", batch, 1, max_batch)
        self._n = task.states
        self._layout = task.observation_layout
        self._observed_rows = self._layout[OBSERVATION]

        # Delays and noise are drawn ahead, for a block of steps.
        self._longest_block = min(max(_BLOCK_DRAWS // batch, 1), LONGEST_BLOCK)
        self._block_length = self._longest_block
        self._noise = np.empty(0)
        self._sensor_noise = np.empty(0)

        self.actuator = Actuator(task, batch)
        self._disturbances = Disturbances(
            self.actuator, task.noise_cov, batch=batch, longest_block=self._longest_block
        )
        self.sensor: SensorLink | None = None
        if task.sensor is not None:
            self.sensor = SensorLink(task.sensor, batch)
            self._sensor_disturbances = Disturbances(
                self.sensor,
                covariance=np.diag(task.sensor.noise_std**2),
                batch=batch,
                longest_block=self._longest_block,
                first_stream=SENSOR,
            )

        self._setpoints = Signal(task.tracking.schedule, batch) if task.tracking else None
        self._loads = Signal(task.loads, batch) if task.loads else None
        self._plants = DrawnPlants(task.variation, task.plant, batch) if task.variation else None
        self.plant = self._plants.plant if self._plants else task.plant
        self.input_gain = self._plants.values.get(INPUT_GAIN) if self._plants else None
        self._changes_the_input = task.loads is not None or self.input_gain is not None
        self.target: Array | None = None
        """[xᵣ, uᵣ] at the last step, if there are set-points."""
        self.load: Array | None = None
        """The load on the input at the last step, if there are loads."""
        self.has_draws = bool(self.drawn())

        self._stage_cost = SumOfSquares(task.dt * scipy.linalg.block_diag(task.Q, task.R))
        self._input_unit = for_each_episode(task.input_unit, batch)
        self._low, self._high = (for_each_episode(limit, batch) for limit in task.action_range)
        self._state_limit = for_each_episode(task.state_limit, batch)
        self._warm_plan = None
        if task.warm_start:
            self._warm_plan = task.first_actions(task.sequence_length - 1)[:, : task.states]

        self._state_and_input = np.zeros((task.states + task.inputs, batch))
        self._make_views()
        self._started_at = np.zeros(batch, np.int64)  # in the actuator's count of packets
        self.tally: Tally | None = None
        """Set a tally here before a reset, and it counts the episodes that begin."""

    def _make_views(self) -> None:
        self.state, self.applied_input = np.split(self._state_and_input, [self._n])

    @property
    def age(self) -> Array:
        """Each episode's age at the last step."""
        return self.actuator.ages.latest

    @property
    def steps(self) -> Array:
        return self.actuator.ring.pushed - self._started_at

    @property
    def deviation(self) -> Array:
        """The state less the last step's target."""
        return self.state if self.target is None else self.state - self.target[: self._n]

    def drawn(self) -> dict[str, Array]:
        """What each episode has drawn for `vary` and `one_of`, by keyword, in new arrays."""
        values = self._plants.values if self._plants else {}
        drawn = {name: of_episodes.copy() for name, of_episodes in values.items()}
        for name, link in (("network", self.actuator), ("sensor_network", self.sensor)):
            chosen = link.ages.chosen_network if link else None
            if chosen is not None:
                drawn[name] = chosen
        return drawn

    def as_the_plant_gets(self, state_and_input: Array) -> Array:
        """A copy of [x, u], with u multiplied by its gain and the last step's load added."""
        changed = state_and_input.copy()
        if self.input_gain is not None:
            changed[self._n :] *= self.input_gain
        if self.load is not None:
            changed[self._n :] += self.load
        return changed

    def has_taken(self, steps: int) -> Array:
        return self._started_at <= self.actuator.ring.pushed - steps

    def reset(
        self, episodes: Array, keys: Array | Sequence[int], script: Script = NO_SCRIPT
    ) -> None:
        """Restart the episodes with these indices, one key each. The others go on untouched."""
        # One restart is usually followed by more, and each would waste a long block.
        self._block_length = self._longest_block if len(episodes) == self.batch else 1
        keys = np.asarray(keys, np.uint64)
        states = start_states(self.task, keys) if script.state is None else script.state[:, None]
        self.state[:, episodes] = states
        self.applied_input[:, episodes] = 0
        self._started_at[episodes] = self.actuator.ring.pushed
        self._disturbances.start(episodes, keys, script.delays, script.noise)
        if self._warm_plan is not None:
            self.actuator.warm_up(episodes, self.task.limited(self._warm_plan @ states))
        if self._setpoints:
            self._setpoints.restart(episodes, script.setpoints)
        if self._loads:
            self._loads.restart(episodes)
        if self._plants:
            self._plants.restart(episodes, keys)
        if self.sensor:
            self._sensor_disturbances.start(
                episodes, keys, script.sensor_delays, script.sensor_noise
            )
            if script.sensor_noise is None:
                noise = self._sensor_disturbances.first_noise(keys)
            else:
                noise = script.sensor_noise[0][:, None]
            self.sensor.measure_first(episodes, states, noise)
        if self.tally is not None:
            self.tally.restart(episodes, keys, scripted=any(part is not None for part in script))

    def release(self, episodes: Array) -> None:
        """Let finished episodes idle past the end of their scripts until they are restarted."""
        self._disturbances.release(episodes)
        if self.sensor:
            self._sensor_disturbances.release(episodes)

    def stop_noise(self) -> None:
        """Switch off the plant's and the sensor's noise for good. The delays go on."""
        self._noise = np.zeros_like(self._noise)
        self._sensor_noise = np.zeros_like(self._sensor_noise)
        self._disturbances.stop_noise()
        if self.sensor:
            self._sensor_disturbances.stop_noise()

    def step(self, packets: Array) -> tuple[Array, Array, Array | None]:
        """One step: send the packets (S·m, batch), in action units; act; pay; move; measure.

        Returns the costs, the applied inputs (m, batch), and which episodes crashed (None if none).
        The next step overwrites the inputs, as it does `state`.
        """
        actuator = self.actuator
        plant = self.plant
        state_and_input = self._state_and_input
        state = self.state
        applied = self.applied_input
        ages = actuator.ages
        if ages.used == ages.drawn:
            self._draw_block()
        row = ages.used
        if self._setpoints:
            self.target = self._setpoints.at(self.steps)[self.task.setpoint_size :]
        if self._loads:
            self.load = self._loads.at(self.steps)

        action = actuator.act(packets)
        # The third argument of `multiply` and `add` is `out`, which is slower as a keyword.
        np.multiply(action.astype(_FLOAT64), self._input_unit, applied)
        target = self.target
        cost = self._stage_cost.of(state_and_input if target is None else state_and_input - target)

        if self._changes_the_input:
            state_and_input = self.as_the_plant_gets(state_and_input)
        failed = None
        if plant.can_fail:
            following, failed = plant.step_or_fail(state_and_input)
        else:
            following = plant.step(state_and_input)
        np.add(following, self._noise[row], state)
        if self.sensor:
            self.sensor.measure(state, self._sensor_noise[row])

        beyond_limit = abs(state) > self._state_limit
        if failed is not None:
            beyond_limit |= failed
        crashed = None
        if any_true(beyond_limit):
            crashed = np.logical_or.reduce(beyond_limit)
            cost[crashed] += self.task.crash_cost

        if self.tally is not None:
            at_limit = np.logical_or.reduce((action <= self._low) | (action >= self._high))
            self.tally.add(cost, at_limit, crashed, self.deviation)
        return cost, applied, crashed

    def observe(self) -> Array:
        """A new float32 array (observation size, batch), in the task's `observation_layout`."""
        observation = self.actuator.ring.read(self.actuator.observation_rows)
        if self.sensor:
            observation[self._observed_rows] = self.sensor.ring.fallback
            observation[self._layout[OBSERVATION_AGE]] = self.sensor.measurement_age
        else:
            observation[self._observed_rows] = self.state
        if self.task.acknowledge:
            observation[self._layout[AGE]] = self.age
        if self._setpoints:
            setpoints = self._setpoints.at(self.steps)[: self.task.setpoint_size]
            observation[self._layout[SETPOINT]] = setpoints
        return observation

    def recent_delays(self) -> Array:
        """The delays of the last packets to the actuator, newest first: (reach, batch)."""
        return self.actuator.ages.recent_delays()

    def _draw_block(self) -> None:
        steps = self.steps
        length = self._disturbances.scripted_length(steps, self._block_length)
        if self.sensor:  # step k ends with the measurement k + 1
            length = self._sensor_disturbances.scripted_length(steps + 1, length, of_sensor=True)
            self._sensor_noise = self._sensor_disturbances.draw_block(steps + 1, length)
        self._noise = self._disturbances.draw_block(steps, length)
        self._block_length = min(2 * self._block_length, self._longest_block)
