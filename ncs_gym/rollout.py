"""Steps a batch of episodes of a plain task under one policy."""

from typing import Any

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.controllers.vci import RecursiveVci
from ncs_gym.loop.loop import Loop, as_actions
from ncs_gym.loop.tally import Tally
from ncs_gym.loop.task import Task
from ncs_gym.policies.protocol import Policy
from ncs_gym.shortcuts import any_true


class Rollout:
    """A batch of episodes under one policy, counted in `tally`."""

    def __init__(self, policy: Policy, task: Task, horizon: int, keys: Array) -> None:
        batch = len(keys)
        self.tally = Tally(task, batch, horizon)
        self.policy = policy
        self.task = task
        self.horizon = horizon
        self._state = None
        self._starts = np.ones(batch, bool)
        self._loop = Loop(task, batch)
        self._loop.tally = self.tally
        self._loop.reset(np.arange(batch), keys)

    @property
    def states(self) -> Array:
        return self._loop.state

    @property
    def deviations(self) -> Array:
        """The states less the set-point's steady state."""
        return self._loop.deviation

    def advance(self, steps: int) -> Tally:
        loop = self._loop
        for _ in range(steps):
            if not any_true(self.tally.counting):
                break
            actions, self._state = self._act()
            packets = as_actions(actions, (loop.batch, loop.task.packet_size))
            _, _, crashed = loop.step(packets.T)
            self._starts = np.zeros(loop.batch, bool)
            if crashed is not None:
                # A crashed episode idles on, uncounted. Putting it at rest keeps it finite.
                loop.state[:, crashed] = 0
            self._after_step()
        return self.tally

    def _after_step(self) -> None:
        """A hook in which a subclass may look at each step's result."""

    def _act(self) -> tuple[Array, Any]:
        # `RecursiveVci` needs no η, which is slow to gather.
        if isinstance(self.policy, RecursiveVci) and self.task.tracking is None:
            return self.policy.from_states(self._loop.state, self._state)
        observations = self._loop.observe().T
        return self.policy.predict(observations, self._state, self._starts, deterministic=True)
