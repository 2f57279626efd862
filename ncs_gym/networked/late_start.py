"""An env that waits for a network's first packet, and then runs without delay."""

import warnings
from typing import Any

import gymnasium as gym

from ncs_gym.checks import Settings
from ncs_gym.networked.wrapper import networked
from ncs_gym.policies.batches import Nested

_LONGEST_WAIT = 10_000  # steps


class LateStart(gym.Wrapper[Any, Any, Any, Any]):
    """`reset` plays the default action until the first packet would act behind `networked`.

    The first `step` pays the rewards of that wait too, and reports an episode that ended in it.
    `link` holds the keywords of `networked`.
    """

    def __init__(self, env: gym.Env[Any, Any], link: Settings) -> None:
        super().__init__(env)
        plain_observations: dict[str, Any] = {"pending": False, "acknowledge": False}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the env behind the real network gives these warnings
            self._behind_link = networked(env, **{**link, **plain_observations})
        self._reward_of_wait = 0.0
        self._ending: tuple[Nested, float, bool, bool, dict[str, Any]] | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Nested, dict[str, Any]]:
        observation, info = self._behind_link.reset(seed=seed, options=options)
        default = self._behind_link.remote.default_for(observation)
        self._reward_of_wait = 0.0
        self._ending = None
        for _ in range(self._behind_link.first_arrival(_LONGEST_WAIT)):
            observation, reward, terminated, truncated, info = self.env.step(default.copy())
            self._reward_of_wait += float(reward)
            if terminated or truncated:
                self._ending = observation, 0.0, terminated, truncated, info
                break
        return observation, info

    def step(self, action: Nested) -> tuple[Nested, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self._ending or self.env.step(action)
        reward = float(reward) + self._reward_of_wait
        self._reward_of_wait = 0.0
        return observation, reward, terminated, truncated, info
