"""The single envs."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from ncs_gym.checks import Array
from ncs_gym.envs.base import RENDER_FPS, LoopEnv
from ncs_gym.envs.spaces import action_space, observation_space
from ncs_gym.loop.linear_task import linear_task
from ncs_gym.loop.loop import as_actions, episode_key
from ncs_gym.loop.nonlinear_task import nonlinear_task
from ncs_gym.loop.pendulum_task import pendulum_task

if TYPE_CHECKING:
    from ncs_gym.envs.drawing.window import Window

_ONLY_EPISODE = np.zeros(1, np.intp)


class NetworkedEnv(LoopEnv, gym.Env[Array, Array]):
    """The loop as a Gymnasium env, which plays one episode at a time."""

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": RENDER_FPS}  # noqa: RUF012

    def __init__(self, render_mode: str | None = None, **settings: Any) -> None:
        self._build(batch=1, render_mode=render_mode, settings=settings)
        self.action_space = action_space(self.task)
        self.observation_space = observation_space(self.task)
        self._action_shape = (self.task.packet_size,)
        self._started = False
        self._window: Window | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        script = self.script_from(options)
        super().reset(seed=seed)
        if seed is not None and self.loop.tally:
            self.loop.tally.expect(_ONLY_EPISODE)
        self.loop.reset(_ONLY_EPISODE, [episode_key(self.np_random)], script)
        self._started = True
        if self.render_mode == "human":
            self.render()
        return self.loop.observe().ravel(), self._info(cost=0.0)

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if not self._started:
            raise gym.error.ResetNeeded("call reset() before step()")
        packets = as_actions(action, self._action_shape)[:, None]
        costs, _, crashed = self.loop.step(packets)
        cost = costs.item()
        terminated = crashed is not None
        truncated = False  # that is left to Gymnasium's TimeLimit
        if self.render_mode == "human":
            self.render()
        return self.loop.observe().ravel(), -cost, terminated, truncated, self._info(cost)

    def _info(self, cost: float) -> dict[str, Any]:
        """The info of a step or a reset. Both have the same keys, as recorders stack the two."""
        loop = self.loop
        applied = loop.applied_input
        info = {
            "cost": cost,
            "applied_input": applied.item() if len(applied) == 1 else applied.flatten(),
            "age": loop.actuator.ages.latest.item(),
        }
        if loop.sensor:
            info["state"] = loop.state.flatten()
        if loop.has_draws:
            info |= {name: value.item() for name, value in loop.drawn().items()}
        return info

    def _replaces_step_or_reset(self) -> bool:
        cls = type(self)
        return cls.step is not NetworkedEnv.step or cls.reset is not NetworkedEnv.reset

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        self._refuse_keywords([name], "as an attribute")
        return super().set_wrapper_attr(name, value, force=force)

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn("render() needs a render_mode: pass one to gym.make")
            return None
        frame = self._frame(episode=0)
        if self.render_mode == "rgb_array":
            return frame
        if self._window is None:
            from ncs_gym.envs.drawing.window import Window

            self._window = Window(self.metadata["render_fps"])
        self._window.show(frame)
        return None

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
            self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_window": None}


class PendulumEnv(NetworkedEnv):
    """`NetworkedPendulum-v0`: a pendulum on a cart, balanced over a network.

    This is the task of Hekler, Fischer and Hanebeck. The other pendulum ids are the same env with
    other keywords.

    **Action.** `Box(-1, 1, (S,))`: a packet of forces for this step and the S − 1 after it, in
    units of `max_force`. The actuator applies this step's entry of the newest packet that has
    arrived.

    **Observation.** The state [x, ẋ, φ, φ̇], then the inputs already sent that may still act,
    newest packet first, in the action's units. With a sensor link, the newest measurement stands in
    place of the state, and its age comes after those. A set-point comes last.

    **Reward.** −dt·(xᵀQx + uᵀRu), for the state before the step and the force that was applied.
    With a set-point, x and u are the deviations from the steady state that gives it.

    **Start.** `initial_state` plus a uniform draw, with an empty buffer. `reset(options=)` can
    dictate the `state`, the `delays`, the `noise` and the `setpoints`.

    **End.** Terminated when |φ| > π/2 or |x| > 2.4 m. Truncated after 150 steps.

    Keyword Args:
        render_mode: None, "rgb_array" or "human". Rendering needs the `plot` extra.
        network: What delays and loses the packets. "A" has Poisson delays with a mean of 5 steps.
        sequence_length: S, the entries in a packet. Default: 11.
        noise_std: The standard deviation of each step's noise on x and φ. Default: 0.006.
        initial_state: The state at the start. Default: [0, 0.2, 0.2, 0].
        initial_spread: The start is uniform within ± this. Default: 0.
        max_force: The limit of the force. Default: 20 N.
        default_input: The force while the buffer is empty. Default: 0 N.
        when_empty: "default" applies `default_input`, and "hold" keeps the packet's last entry.
        warm_start: Whether the buffer starts with the noise-free LQR plan. Default: False.
        acknowledge: Whether the observation also shows the previous step's age. Default: False.
        sensor_network: What delays and loses the measurements. Default: None.
        C: What is measured, as a matrix or a list of state indices. Default: the whole state.
        sensor_noise_std: The standard deviation of the noise on the measurements. Default: 0.
        setpoints: Pairs (step, value): from that step on, the tracked outputs' target. It is 0
            before the first. Default: None.
        tracked: The outputs that follow the `setpoints`, as a matrix or a list of state indices.
            Default: the cart's position.
        loads: Pairs (step, value): from that step on, this is added to the force after its limit.
            No observation shows it. Default: None.
        vary: Ranges from which each episode draws, such as {"pole_mass": (0.1, 0.4)}: for the
            keywords from `cart_mass` on, and for "input_gain", a factor on the force. `info` tells
            the draws. Default: None.
        nonlinear: Whether to use the full dynamics, and not those linearised upright. Default:
            False.
        Q: The state's cost, as a matrix, its diagonal or one number. Default: [5000, 0, 100, 0].
        R: The force's cost. Default: 100.
        crash_cost: The extra cost of a termination. Default: 10,000.
        dt: The length of a step. Default: 0.01 s.
        cart_mass: Default: 0.5 kg.
        pole_mass: Default: 0.2 kg.
        friction: The friction on the cart. Default: 0.1 N·s/m.
        pole_length: The distance from the pivot to the pole's centre of mass. Default: 0.3 m.
        pole_inertia: The pole's moment of inertia about its centre of mass. Default: 0.006 kg·m².
        gravity: Default: 9.8 m/s².

    Raises:
        InputError: For an unknown keyword, a value out of range, or an action with NaN or the wrong
            shape.

    Examples:
        >>> env = gym.make("NetworkedPendulum-v0", network=1, sequence_length=3)
        >>> _ = env.reset(seed=0)
        >>> [env.step([0.0, 0.5, 1.0])[4]["applied_input"] for _ in range(2)]
        [0.0, 10.0]
    """

    builder = staticmethod(pendulum_task)


class LinearEnv(NetworkedEnv):
    """`NetworkedLinear-v0`: your own linear plant, x(k+1) = A x(k) + B u(k) + w(k).

    Actions, observations and rewards are as for `PendulumEnv`. With m inputs an action has S·m
    numbers, step by step. Without a plant it is a double integrator.

    It also takes these keywords of the pendulum: `render_mode`, `network`, `sequence_length`,
    `initial_spread`, `default_input`, `when_empty`, `warm_start`, `acknowledge`, `sensor_network`,
    `C`, `sensor_noise_std`, `setpoints`, `loads`, `crash_cost`, and `vary` with "input_gain".

    Keyword Args:
        A: The plant's matrix.
        B: The plant's input matrix.
        continuous: Whether A and B mean ẋ = A x + B u. Default: False.
        system: In place of A and B, a python-control or SciPy system. A transfer function
            shows its outputs, and a state-space system its state.
        dt: The length of a step in seconds. Default: the system's, or 1.
        Q: The state's cost, as a matrix, its diagonal or one number. Default: 1.
        R: The input's cost, as a matrix, its diagonal or one number. Default: 1.
        noise_cov: The covariance of w in one step. Default: 1e-4.
        initial_state: The state at the start. Default: 1 for every state.
        max_input: The upper limit of each input. Default: 100.
        min_input: The lower limit of each input. The limit that is larger in size is the unit of
            actions. Default: −`max_input`.
        tracked: What follows the `setpoints`. Default: a transfer function's measured outputs, or
            else the first state for each input.
        state_limit: The size of a state beyond which the episode terminates. Default: 1e6.

    Raises:
        InputError: If the shapes do not fit, or no input can stabilise the plant.

    Examples:
        >>> env = gym.make("NetworkedLinear-v0", A=1.1, B=1, network=2, sequence_length=3)
        >>> ncs_gym.analyze("vci", env, packet_lengths=False)["vci"].verdict
        'stable'
    """

    builder = staticmethod(linear_task)


class NonlinearEnv(NetworkedEnv):
    """`NetworkedNonlinear-v0`: your own nonlinear plant, by default an upright rod.

    Observations, actions, starts, limits and costs are deviations from the operating point. It
    takes the keywords of `LinearEnv`, with these in place of the matrices.

    Keyword Args:
        dynamics: A function f(x, u), or "module:function", that gives the next state.
        continuous: Whether `dynamics` gives ẋ instead. Default: False.
        system: In place of `dynamics`, a `control.nlsys`.
        operating_point: (x0, u0), an equilibrium. Default: 0.

    Raises:
        InputError: If the operating point is no equilibrium or f has no slope there, or if f
            returns the wrong shape or mixes up the episodes of a batch.

    Examples:
        >>> env = gym.make("NetworkedNonlinear-v0", dynamics=lambda x, u: np.sin(x) + u)
        >>> env.unwrapped.task.plant.A.round(6)
        array([[1.]])
    """

    builder = staticmethod(nonlinear_task)
