"""Policies that keep memory of their own, outside the `state` of `predict`."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError
from ncs_gym.policies.batches import as_numpy, each_array, first_array, is_tensor
from ncs_gym.policies.protocol import Policy

PREDICT_FORM = (
    "Keep the memory in `state`: def predict(self, observation, state=None, episode_start=None, "
    "deterministic=True) takes a batch, and returns (actions, new state)"
)
_SAMPLED_CALLS = frozenset([0, 1, 2, 4, 8, 16, 32, 64])
_PROBES = np.random.default_rng(0).integers(0, 840, 120)  # an irregular order of the samples
_ALIKE = 0.6  # six standard errors of the correlation between two runs of random actions


def is_sequential(policy: Any) -> bool:
    """Whether it must be played one episode at a time."""
    return getattr(policy, "sequential", False)


class Sequential:
    """A policy with a `reset()`, which is called as each episode starts."""

    sequential = True

    def __init__(self, policy: Policy, reset: Callable[[], Any]) -> None:
        self.policy, self.reset = policy, reset

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        if np.size(episode_start) > 1:
            raise InputError(f"a policy with reset() plays one episode at a time. {PREDICT_FORM}")
        if np.any(episode_start):
            self.reset()
        return self.policy.predict(observation, state, episode_start, deterministic=deterministic)


class Watched:
    """Passes batches on to a policy, and keeps a few observations for `doubts` to ask again."""

    def __init__(self, policy: Policy, *, imagined: bool = False) -> None:
        self.policy, self.sequential, self._imagined = policy, is_sequential(policy), imagined
        self.calls, self._interleaved = 0, False
        self._samples: list[Any] = []

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        if self.calls in _SAMPLED_CALLS:
            self._samples.append(each_array(_first_row, observation))
            self._interleaved |= len(first_array(observation)) > 1
        actions, state = self.policy.predict(
            observation, state, episode_start, deterministic=deterministic
        )
        if self.calls == 0:
            self._first_actions = each_array(as_numpy, actions)
        self.calls += 1
        return actions, state

    def doubts(self) -> list[str]:
        """At an episode's start, equal observations must get equal actions. If they do not, this
        refuses where memory has surely spoilt the result, and otherwise warns."""
        if self.sequential and not self._imagined:
            return []
        try:
            if not self._samples or self._repeats(_PROBES[:24]):
                return []
            remembers = self._remembers()
        except Exception:  # its memory has the size of the batch, say
            remembers = False
        if remembers and self._imagined:
            raise imagined_steps_error()
        if remembers and self._interleaved:
            raise InputError(
                "it keeps memory between calls, so the episodes of a batch disturb each other. "
                "Give it a reset() method, and it is played one episode at a time. "
                f"Or: {PREDICT_FORM}"
            )
        doubt = (
            "does not always give the same action for the same observation. If it is random, that "
            "is fine. If it keeps memory, episodes disturb each other and its score is wrong: give "
            "it a reset() method."
        )
        warnings.warn(f"a policy {doubt}", stacklevel=2)
        return [doubt]

    def _answers(self, order: Array) -> tuple[Array, Array]:
        """The actions for the samples in this order, and for each the place where it came first."""
        picks = (order % len(self._samples)).tolist()
        answers, starts = [], np.full(1, not self._imagined)  # an imagined step starts no episode
        for pick in picks:
            seen = each_array(_first_row, self._samples[pick])
            action = self.policy.predict(seen, None, starts, deterministic=True)[0]
            answers.append(as_numpy(first_array(action)).ravel())
        return np.array(answers, float), np.array([picks.index(pick) for pick in picks])

    def _repeats(self, order: Array) -> bool:
        answers, firsts = self._answers(np.append(0, order))
        # That one was part of a batch, which rounds differently.
        original = first_array(self._first_actions).ravel()[: answers.shape[1]]
        close = np.allclose(answers[0], original, rtol=0, atol=1e-3 * np.abs(answers).max())
        return close and np.allclose(answers, answers[firsts], rtol=1e-6, atol=0)

    def _remembers(self) -> bool:
        """Memory changes the actions alike each time a sequence is played. Chance does not."""
        runs, changes = [self._answers(_PROBES) for _ in range(3)], []
        for answers, firsts in runs:
            means = np.array([answers[firsts == first].mean(axis=0) for first in firsts])
            changes.append((answers - means).ravel())
        if all(np.array_equal(answers, runs[0][0]) for answers, _ in runs):
            return True
        with np.errstate(invalid="ignore", divide="ignore"):
            return bool((np.corrcoef(changes).diagonal(1) > _ALIKE).all())


def imagined_steps_error() -> InputError:
    return InputError(
        "the feedback keeps memory between calls, and a predicting controller also asks it about "
        f"imagined steps, which would spoil that. {PREDICT_FORM}. Or use repeat"
    )


def _first_row(part: Any) -> Any:
    return part[:1].clone() if is_tensor(part) else np.array(part[:1])
