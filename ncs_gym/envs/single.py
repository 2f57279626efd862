"""The single envs."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from ncs_gym.checks import Array
from ncs_gym.envs.face import RENDER_FPS, LoopFace, action_space, observation_space
from ncs_gym.envs.fixed_keywords import refuse_keywords
from ncs_gym.system.linear_task import linear_task
from ncs_gym.system.loop import as_actions, episode_key
from ncs_gym.system.nonlinear_task import nonlinear_task
from ncs_gym.system.pendulum_task import pendulum_task

if TYPE_CHECKING:
    from ncs_gym.envs.drawing.window import Window

_ONLY_EPISODE = np.zeros(1, np.intp)


class NetworkedEnv(LoopFace, gym.Env[Array, Array]):
    """One episode of the loop at a time."""

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": RENDER_FPS}  # noqa: RUF012

    def __init__(self, render_mode: str | None = None, **settings: Any) -> None:
        self._open(1, render_mode, settings)
        self.action_space = action_space(self.task)
        self.observation_space = observation_space(self.task)
        self._action_shape = (self.task.packet_size,)
        self._started = False
        self._window: Window | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        script = self._script(options)
        super().reset(seed=seed)
        if seed is not None and self.loop.tally:
            self.loop.tally.expect(_ONLY_EPISODE)
        self.loop.reset(_ONLY_EPISODE, [episode_key(self.np_random)], script)
        self._started = True
        if self.render_mode == "human":
            self.render()
        return self.loop.observe().ravel(), self._info(0.0)

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if not self._started:
            raise gym.error.ResetNeeded("call reset() before step()")
        costs, _, crashed = self.loop.step(as_actions(action, self._action_shape)[:, None])
        cost = costs.item()
        if self.render_mode == "human":
            self.render()
        return self.loop.observe().ravel(), -cost, crashed is not None, False, self._info(cost)

    def _info(self, cost: float) -> dict[str, Any]:
        """A reset gives the same keys as a step, as recorders stack the two."""
        loop, applied = self.loop, self.loop.applied_input
        info = {
            "cost": cost,
            "applied_input": applied.item() if len(applied) == 1 else applied.flatten(),
            "age": loop.actuator.age.item(),
        }
        if loop.sensor:
            info["state"] = loop.state.flatten()
        return info

    def _has_own_rules(self) -> bool:
        return (type(self).step, type(self).reset) != (NetworkedEnv.step, NetworkedEnv.reset)

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        refuse_keywords(self._keywords, [name], "as an attribute")
        return super().set_wrapper_attr(name, value, force=force)

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn("render() needs a render_mode: pass one to gym.make")
            return None
        frame = self._frame(0)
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
    """A pendulum on a cart, balanced over a network that delays and loses packets.

    The task of Hekler, Fischer and Hanebeck, *Sequence-Based Control for Networked Control Systems
    Based on Virtual Control Inputs*.

    ## Action space
    `Box(-1, 1, (S,))`: a packet of forces for this step and the S − 1 after it, in units of
    `max_force`. The actuator applies this step's entry of the newest packet that has arrived.

    ## Observation space
    ψ = [x, η]: the state [x, ẋ, φ, φ̇], then the inputs already sent that may still act, newest
    packet first, in action units. With `acknowledge=True`, the previous step's age comes last.
    With a sensor, its newest measurement y stands for x, and that one's age comes after all else.

    ## Rewards
    −dt·(xᵀQx + uᵀRu), for the state before the step and the force that was applied.

    ## Starting state
    `initial_state`, plus a uniform draw from ±`initial_spread`, with an empty buffer.
    `reset(options=)` can dictate the `state`, the `delays` and the `noise`.

    ## Episode end
    Terminated when |φ| > π/2 or |x| > 2.4, at an extra `crash_cost`. Truncated after 150 steps.

    ## Arguments
    `network`, `sequence_length`, `noise_std`, `initial_state`, `initial_spread`, `max_force`,
    `default_input`, `when_empty`, `warm_start`, `acknowledge`, `sensor_network`, `C`,
    `sensor_noise_std`, `nonlinear`, `Q`, `R`, `crash_cost`, `dt`,
    `cart_mass`, `pole_mass`, `friction`, `pole_length` (to the centre of mass), `pole_inertia`
    and `gravity`, in SI units. docs/environments.md has their defaults and meanings.
    """

    builder = staticmethod(pendulum_task)


class LinearEnv(NetworkedEnv):
    """Your own linear plant in the loop of `PendulumEnv`.

    With m inputs an action has S·m numbers, step by step, in units of `max_input`.

    ## Arguments
    `A` and `B` (discrete, unless `continuous=True`), or a state-space `system`; `dt`, `Q`, `R`,
    `noise_cov` (of one step), `max_input` and `state_limit`; and, as for the pendulum, `network`,
    `sequence_length`, `initial_state`, `initial_spread`, `default_input`, `crash_cost`,
    `when_empty`, `warm_start`, `acknowledge`, `sensor_network`, `C` and `sensor_noise_std`.
    Without a plant it is a double integrator.
    """

    builder = staticmethod(linear_task)


class NonlinearEnv(NetworkedEnv):
    """Your own nonlinear plant in the loop of `LinearEnv`.

    Observations, actions, starts, limits and costs are deviations from the operating point.

    ## Arguments
    `dynamics`, a function f(x, u) or "module:function" (the next state, or ẋ if
    `continuous=True`), or a `control.nlsys` as `system`; `operating_point=(x0, u0)`, an
    equilibrium; and the other keywords of `LinearEnv`. Without a plant it is an upright rod.
    """

    builder = staticmethod(nonlinear_task)
