"""Plays a policy in a user's env, whatever its wrappers. The env beneath them counts the cost."""

import contextlib
import sys
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.controllers import Controller
from ncs_gym.envs.seeds import episode_keys
from ncs_gym.envs.spaces import action_bounds
from ncs_gym.evaluation.driver import Driver, driver_for
from ncs_gym.evaluation.rollouts import blamed_on
from ncs_gym.loop.tally import Record
from ncs_gym.notes import Note, about
from ncs_gym.policies.batches import (
    Nested,
    checked_actions,
    each_array,
    first_array,
    is_tensor,
    take,
)
from ncs_gym.policies.memory import MemoryProbe, is_sequential
from ncs_gym.policies.protocol import Policy
from ncs_gym.reports.progress import Progress, part_of
from ncs_gym.user_envs.borrowing import borrowed
from ncs_gym.user_envs.containers import AnyEnv, descriptions, spaces_of

_LONGEST_UNCHECKED = 1000  # steps


@dataclass(frozen=True)
class InEnv:
    """A policy and what it acts in: single envs of one kind, or one vector env."""

    policy: Policy
    envs: list[AnyEnv]

    def play(
        self, horizon: int, episodes: int, first_seed: int, progress: Progress
    ) -> list[Record]:
        """Plays the episodes with the env seeds `first_seed`, `first_seed` + 1, …"""
        one_at_a_time = is_sequential(self.policy)
        envs = self.envs[:1] if one_at_a_time else self.envs[:episodes]
        driver = driver_for(envs)
        slots = 1 if one_at_a_time else driver.size
        actor = _CheckedActor(self.policy, envs[0], slots, driver.size)
        queue = _EpisodeQueue(range(first_seed, first_seed + episodes), slots)
        starts = np.ones(driver.size, bool)
        steps = 0
        with contextlib.ExitStack() as stack:
            for env in envs:
                stack.enter_context(borrowed(env, horizon))
            while len(queue.records) < episodes:
                new_seeds = queue.fill_free_slots(driver)
                if new_seeds:
                    driver.reset(new_seeds)
                    starts[list(new_seeds)] = True

                actions = actor.act(driver.observations, starts)
                ended = driver.step(actions, list(queue.playing))
                starts = ended
                steps += 1

                # A wrapper may hide an episode's end, so now and then the records are asked too.
                ask_records = steps % min(horizon, _LONGEST_UNCHECKED) == 0
                for slot in list(queue.playing):
                    if ended[slot] or (ask_records and driver.record(slot).over):
                        queue.finish(slot, driver.record(slot))
                        progress(len(queue.records), episodes)
        return [queue.records[seed] for seed in queue.seeds]


class _EpisodeQueue:
    """Hands episodes, known by their env seeds, to the slots of a batch."""

    def __init__(self, seeds: range, slots: int) -> None:
        self.seeds = seeds
        self.playing: dict[int, int] = {}
        """The seed in each busy slot."""
        self.records: dict[int, Record] = {}
        """The record of each finished episode, by its seed."""
        self._slots = slots

    def fill_free_slots(self, driver: Driver) -> dict[int, int]:
        """Gives the free slots their next episodes, and returns those seeds by slot."""
        if len(self.playing) == self._slots or (self.playing and not driver.restarts_singly):
            return {}
        free = [slot for slot in range(self._slots) if slot not in self.playing]
        waiting = self.seeds[len(self.records) + len(self.playing) :]
        beginning = dict(zip(free, waiting, strict=False))
        self.playing |= beginning
        return beginning

    def finish(self, slot: int, record: Record) -> None:
        seed = self.playing.pop(slot)
        if record.scripted or record.key != episode_keys(seed, 1)[0] or not record.steps:
            raise InputError(
                "a wrapper changes the seed, resets twice or passes reset options, so the agent "
                "would not meet the same episodes as the others: leave that wrapper out for the "
                "evaluation"
            )
        self.records[seed] = record


class _CheckedActor:
    """Checks the actions, as an env's own refusal would end the process that it lives in.

    The policy acts for the first `slots` of the driver's `size` envs, which is all or one.
    """

    def __init__(self, policy: Policy, env: AnyEnv, slots: int, size: int) -> None:
        self._policy = policy
        self._state = None
        self._slots = slots
        self._size = size
        self._bounds = action_bounds(spaces_of(env)[1])
        self._packet_shapes = descriptions(env)[0].packet_shapes

    def act(self, observations: Nested, starts: Array) -> Nested:
        has_idle_envs = self._slots < self._size
        if has_idle_envs:
            observations = take(observations, slice(1))
            starts = starts[:1]
        actions, self._state = self._policy.predict(
            observations, self._state, starts, deterministic=True
        )
        if self._bounds is not None:
            actions = checked_actions(actions, self._slots, *self._bounds, self._packet_shapes)
        if has_idle_envs:  # they get the same action
            actions = take(actions, [0] * self._size)
        example = first_array(observations)
        if is_tensor(example):  # an env that gives tensors takes tensors
            torch = sys.modules["torch"]
            return each_array(lambda part: torch.as_tensor(part).to(example.device), actions)
        return actions


def play_all(
    policies: Mapping[str, InEnv], horizon: int, episodes: int, first_seed: int, progress: Progress
) -> tuple[dict[str, list[Record]], list[Note]]:
    """Each policy's episodes, and what a reader must know."""
    played = {}
    notes = []
    for index, (name, placed) in enumerate(policies.items()):
        policy = probed(placed.policy)
        policy_progress = part_of(progress, index, len(policies))
        with blamed_on(name):
            played[name] = InEnv(policy, placed.envs).play(
                horizon, episodes, first_seed, policy_progress
            )
        notes += memory_notes({name: policy})
    return played, notes


def probed(policy: Policy) -> Policy:
    """The policy, watched for hidden memory unless it is one of our controllers."""
    return policy if isinstance(policy, Controller) else MemoryProbe(policy)


def memory_notes(policies: Mapping[str, Policy]) -> list[Note]:
    """Notes on hidden memory in the `probed` policies. Call it once they have played."""
    notes = []
    for name, policy in policies.items():
        if isinstance(policy, MemoryProbe):
            with blamed_on(name):
                notes += about(name, policy.check())
    return notes
