"""Policies that keep memory of their own, outside the `state` of `predict`.

Such memory is shared by all episodes of a batch, and so spoils a score. A policy with a `reset()`
admits to it, and is played one episode at a time. `MemoryProbe` looks for it in all others.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ncs_gym import wording
from ncs_gym.checks import Array, InputError
from ncs_gym.notes import Note
from ncs_gym.policies.batches import (
    Nested,
    actions_in,
    as_numpy,
    batch_size,
    each_array,
    first_array,
    is_tensor,
)
from ncs_gym.policies.protocol import Policy

_USE_STATE = (
    "Keep the memory in `state`: def predict(self, observation, state=None, episode_start=None, "
    "deterministic=True) takes a batch, and returns (actions, new state)"
)
_SAMPLED_CALLS = frozenset([0, 1, 2, 4, 8, 16, 32, 64])
# An irregular order in which to ask about the samples. Any number of them up to 8 divides 840.
_LONG_QUIZ = np.random.default_rng(0).integers(0, 840, 120)
_SHORT_QUIZ = np.append(0, _LONG_QUIZ[:24])
_NO_CHANCE_CORRELATION = 0.6  # six standard errors of the correlation between two random runs


def is_sequential(policy: object) -> bool:
    """Whether the policy must be played one episode at a time."""
    return getattr(policy, "sequential", False)


class Sequential:
    """A policy with a `reset()`, which is called as each episode starts."""

    sequential = True

    def __init__(self, policy: Policy, reset: Callable[[], object]) -> None:
        self.policy = policy
        self.reset = reset

    def predict(
        self,
        observation: Nested,
        state: Any = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        if episode_start is not None:
            if np.size(episode_start) > 1:
                raise InputError(f"a policy with reset() plays one episode at a time. {_USE_STATE}")
            if np.any(episode_start):
                self.reset()
        return self.policy.predict(observation, state, episode_start, deterministic=deterministic)


class MemoryProbe:
    """Passes batches on to a policy, and keeps a few observations for `check` to ask about again.

    `imagined` says that the policy is a feedback, which is also asked about predicted steps.
    """

    def __init__(self, policy: Policy, *, imagined: bool = False) -> None:
        self.policy = policy
        self.sequential = is_sequential(policy)
        self.calls = 0
        self._imagined = imagined
        self._saw_several_episodes = False
        self._samples: list[Nested] = []

    def predict(
        self,
        observation: Nested,
        state: Any = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        if self.calls in _SAMPLED_CALLS:
            self._samples.append(each_array(_copy_first_row, observation))
            self._saw_several_episodes |= batch_size(observation) > 1
        actions, state = self.policy.predict(
            observation, state, episode_start, deterministic=deterministic
        )
        if self.calls == 0:
            self._first_actions = each_array(as_numpy, actions_in(actions))
        self.calls += 1
        return actions, state

    def check(self) -> list[Note]:
        """Check that without a `state`, equal observations get equal actions.

        If they do not, this refuses where memory has surely spoilt the result. Otherwise it warns,
        and returns a note for the report.
        """
        if not self._samples or (self.sequential and not self._imagined):
            return []
        try:
            if self._repeats_its_actions():
                return []
            has_memory = self._has_memory()
        except Exception:  # its memory has the size of the batch, say
            has_memory = False
        if has_memory and self._imagined:
            raise imagined_steps_error()
        if has_memory and self._saw_several_episodes:
            raise InputError(
                "it keeps memory between calls, so the episodes of a batch disturb each other. "
                "Give it a reset() method, and it is played one episode at a time. "
                f"Or: {_USE_STATE}"
            )
        note = wording.NOT_REPEATABLE()
        warnings.warn(f"a policy {note}", stacklevel=2)
        return [note]

    def _answers(self, questions: Array) -> Array:
        """The policy's flat action for each question, which is the index of a sample."""
        starts = np.array([not self._imagined])  # an imagined step starts no episode
        answers = []
        for index in questions:
            observation = each_array(_copy_first_row, self._samples[index])
            action, _ = self.policy.predict(observation, None, starts, deterministic=True)
            answers.append(as_numpy(first_array(actions_in(action))).ravel())
        return np.array(answers, float)

    def _repeats_its_actions(self) -> bool:
        questions = _SHORT_QUIZ % len(self._samples)
        answers = self._answers(questions)
        first_asked = [questions.tolist().index(question) for question in questions]
        if not np.allclose(answers, answers[first_asked], rtol=1e-6, atol=0):
            return False
        # The very first action was part of a batch, which rounds differently.
        original = first_array(self._first_actions).ravel()[: answers.shape[1]]
        return np.allclose(answers[0], original, rtol=0, atol=1e-3 * np.abs(answers).max())

    def _has_memory(self) -> bool:
        """Whether the actions vary alike each time a sequence is played, unlike random ones."""
        questions = _LONG_QUIZ % len(self._samples)
        runs = [self._answers(questions) for _ in range(3)]
        if all(np.array_equal(answers, runs[0]) for answers in runs):
            return True
        deviations = []
        for answers in runs:
            means = [answers[questions == question].mean(axis=0) for question in questions]
            deviations.append((answers - means).ravel())
        with np.errstate(invalid="ignore", divide="ignore"):
            from_run_to_run = np.corrcoef(deviations).diagonal(1)
        return bool((from_run_to_run > _NO_CHANCE_CORRELATION).all())


def imagined_steps_error() -> InputError:
    return InputError(
        "the feedback keeps memory between calls, and a predicting controller also asks it about "
        f"imagined steps, which would spoil that. {_USE_STATE}. Or use repeat"
    )


def _copy_first_row(part: Nested) -> Nested:
    return part[:1].clone() if is_tensor(part) else np.array(part[:1])
