"""Scores policies on any env behind `networked`. A return may have either sign, so there are paired
differences in place of ratios."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from ncs_gym.checks import InputError, as_integer
from ncs_gym.envs.registry import horizon_of, time_limit
from ncs_gym.envs.stack import visit
from ncs_gym.evaluation.in_stack import InStack
from ncs_gym.evaluation.progress import Progress, part_of
from ncs_gym.evaluation.report import Report, Result
from ncs_gym.evaluation.rollouts import MAX_EPISODES, blamed_on, first_episode_seed
from ncs_gym.evaluation.scenario import identity
from ncs_gym.evaluation.statistics import mean_interval, standard_error
from ncs_gym.storage import plain
from ncs_gym.system.task import MAX_EPISODE_STEPS
from ncs_gym.wrappers.networked import Networked, networked


def score_returns(
    policies: Mapping[str, InStack],
    env: Any,
    episodes: int,
    seed: int,
    *,
    options: Mapping[str, Any] | None,
    per_episode: bool,
    progress: Progress,
) -> Report:
    """The differences are to the policy called "vci" or, without one, to the first."""
    episodes, first_seed = (
        as_integer("episodes", episodes, 1, MAX_EPISODES),
        first_episode_seed(seed),
    )
    (name, keywords), horizon = _described(env)
    outcomes = {}
    for index, (label, policy) in enumerate(policies.items()):
        with blamed_on(label):
            part = part_of(progress, index, len(policies))
            outcomes[label] = policy.run(horizon, episodes, first_seed, part)
    reference = "vci" if "vci" in outcomes else next(iter(outcomes))
    results = []
    for label, outcome in outcomes.items():
        difference, interval = mean_interval(outcome.costs - outcomes[reference].costs)
        results.append(
            Result(
                label,
                float(outcome.costs.mean()),
                standard_error(outcome.costs),
                **dict.fromkeys(["failure_rate", "saturation_rate", "ratio_to_floor"]),
                **dict.fromkeys(["ratio_to_vci", "ratio_interval"]),
                costs=outcome.costs if per_episode else None,
                termination_rate=outcome.failures / episodes,
                difference=difference,
                difference_interval=interval,
            )
        )
    return Report(
        name,
        keywords,
        horizon if horizon < MAX_EPISODE_STEPS else horizon_of(env) or horizon,
        dict(options or {}),
        episodes,
        int(seed),
        floor=None,
        notes=["The cost is minus the return. A termination may be a success or a failure."],
        results=results,
        reference_costs=np.array(outcomes[reference].costs) if per_episode else None,
        reference=reference,
    )


def _described(env: Any) -> tuple[tuple[str, dict[str, Any]], int]:
    """The env's name and keywords, and how many of its steps the limits around `networked`
    allow."""
    found = []
    for own in visit(env, _description):
        place = next(index for index, part in enumerate(own) if isinstance(part, tuple))
        limits = [limit * own[place][1].get("send_every", 1) for limit in own[:place]]
        found.append((own[place], min([*limits, MAX_EPISODE_STEPS])))
    if len(found) > 1 and len(set(map(identity, found))) > 1:
        raise InputError("the envs of this batch differ: make a batch of one kind for each score")
    return found[0]


def _description(layer: Any) -> Any:
    if not isinstance(layer, Networked):
        return time_limit(layer)
    spec = layer.unwrapped.spec
    defaults = {name: own.default for name, own in inspect.signature(networked).parameters.items()}
    given = {key: own for key, own in layer.keywords.items() if plain(own) != defaults[key]}
    return spec.id if spec else type(layer.unwrapped).__name__, given
