"""The scores of an evaluation, as a table and as a file."""

import dataclasses
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ncs_gym import storage
from ncs_gym.checks import Array, InputError
from ncs_gym.reports.policy_tables import notes_with_floor, result_of
from ncs_gym.reports.tables import Table, env_title, number, share, with_error, with_interval


@dataclass(frozen=True)
class Result:
    """One policy's figures in a `Report`. Those that do not apply to the env are None.

    Attributes:
        policy: Its name.
        mean_cost: Of an episode. Crashes count in full.
        std_error: Of that mean.
        failure_rate: The share of episodes that crashed.
        saturation_rate: The share of episodes in which an applied input reached its limit.
        ratio_to_vci: The mean cost over VCI's on the same episodes. Below 1 beats VCI.
        ratio_interval: The 95% confidence interval of that ratio.
        ratio_to_floor: The mean cost over the least that is possible.
        costs: One for each episode, with `per_episode=True`.
        termination_rate: Behind `networked`, the share of episodes that terminated.
        difference: Behind `networked`, the mean cost minus that of the report's `reference`.
        difference_interval: The 95% confidence interval of that difference.
        mean_length: Of an episode, in steps of the env.
        success_rate: The share of episodes whose last `info["is_success"]` is true, if there is
            one.
        packets_per_step: How often the policy was asked.
        empty_share: The share of steps in which no planned action was left.
        mean_jump: How far the action moves where a new packet takes over. None for Discrete
            actions.

    Examples:
        >>> result = ncs_gym.evaluate("vci", episodes=10)["vci"]
        >>> result.ratio_to_vci, result.failure_rate
        (1.0, 0.0)
    """

    policy: str
    mean_cost: float
    std_error: float | None
    failure_rate: float | None
    saturation_rate: float | None
    ratio_to_vci: float | None
    ratio_interval: tuple[float, float] | None
    ratio_to_floor: float | None
    costs: Array | None = dataclasses.field(default=None, repr=False)
    termination_rate: float | None = storage.added(lambda: None)
    difference: float | None = storage.added(lambda: None)
    difference_interval: tuple[float, float] | None = storage.added(lambda: None)

    mean_length: float | None = storage.added(lambda: None)
    success_rate: float | None = storage.added(lambda: None)
    packets_per_step: float | None = storage.added(lambda: None)
    empty_share: float | None = storage.added(lambda: None)
    mean_jump: float | None = storage.added(lambda: None)

    @property
    def mean_return(self) -> float:
        return 0.0 - self.mean_cost

    def to_dict(self) -> dict[str, Any]:
        absent = {"costs"} if self.costs is None else set()
        if self.difference is None:
            absent |= {"termination_rate", "difference", "difference_interval"}
            absent |= {"success_rate", "packets_per_step", "empty_share", "mean_jump"}
        fields = {key: value for key, value in vars(self).items() if key not in absent}
        return fields | {"mean_return": self.mean_return}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Result":
        fields = storage.typed_fields(cls, {"costs": None, **data})
        for key in ("ratio_interval", "difference_interval"):
            fields[key] = fields[key] and tuple(fields[key])
        costs = None if fields["costs"] is None else np.array(fields["costs"], np.float64)
        return cls(**{**fields, "costs": costs})

    def cells(self) -> list[str]:
        if self.difference is not None:
            ends = self.difference_interval and [
                0.0 - end for end in self.difference_interval[::-1]
            ]
            return [
                with_error(self.mean_return, self.std_error),
                number(self.mean_length, 1),
                f"{self.termination_rate:.2%}",
                with_interval(0.0 - self.difference, ends),
                number(self.packets_per_step),
                share(self.empty_share),
                number(self.mean_jump, 3),
                *([] if self.success_rate is None else [f"{self.success_rate:.1%}"]),
            ]
        return [
            with_error(self.mean_cost, self.std_error),
            f"{self.failure_rate:.2%}",
            with_interval(self.ratio_to_vci, self.ratio_interval),
            number(self.ratio_to_floor, 3),
        ]


@dataclass(frozen=True)
class Report:
    """What `evaluate` returns. Print it for a table. `report["vci"]` is one policy's `Result`.

    Attributes:
        env: The env's id.
        settings: The keywords that it was made with.
        max_episode_steps: The length of an episode.
        options: Those given to the reference controllers.
        episodes: How many each policy played.
        seed: Of the episodes.
        floor: The least expected cost that any policy can have, where that is known.
        notes: Sentences on what the figures do and do not show.
        results: One for each policy.
        versions: Of ncs-gym and the packages that it ran on.
        reference_costs: VCI's cost in each episode, with `per_episode=True`.
        trace_sha256: The checksum of each measured network, by its keyword.
        reference: Behind `networked`, the policy that the differences are to.

    Examples:
        >>> ncs_gym.evaluate("vci", episodes=10).save("report.json")
        >>> round(ncs_gym.Report.load("report.json").floor)
        344
    """

    env: str
    settings: dict[str, Any]
    max_episode_steps: int
    options: dict[str, Any]
    episodes: int
    seed: int
    floor: float | None
    notes: list[str]
    results: list[Result]
    versions: dict[str, str] = dataclasses.field(default_factory=storage.versions)
    reference_costs: Array | None = dataclasses.field(default=None, repr=False)
    trace_sha256: dict[str, str] = storage.added(dict)
    reference: str | None = storage.added(lambda: None)

    def __getitem__(self, policy: str) -> Result:
        return result_of(policy, self.results)

    def without_episodes(self) -> "Report":
        results = [dataclasses.replace(result, costs=None) for result in self.results]
        return dataclasses.replace(self, results=results, reference_costs=None)

    def table(self) -> Table:
        against = ["cost ± s.e.", "failures", "to VCI [95%]", "to floor"]
        if self.reference is not None:
            against = ["return ± s.e.", "length", "terminated", f"minus {self.reference}'s [95%]"]
            against += ["packets a step", "empty", "jump"]
        if any(result.success_rate is not None for result in self.results):
            against.append("success")
        return Table(
            f"{env_title(self.env, self.settings)}: "
            f"{self.episodes:,} paired episodes, seed {self.seed}",
            ["policy", *against],
            [[result.policy, *result.cells()] for result in self.results],
            notes_with_floor(self.floor, self.notes),
        )

    def __str__(self) -> str:
        return str(self.table())

    def to_dict(self) -> dict[str, Any]:
        fields = {**vars(self), "results": [result.to_dict() for result in self.results]}
        # Version 2 is for reports without failure rates. Older releases still open all others.
        return storage.record("evaluation", **fields, format_version=2 if self.reference else 1)

    def to_csv(self) -> str:
        """A row for each policy or, with per-episode costs, for each policy and episode."""
        return storage.to_csv(self._rows())

    def _rows(self) -> Iterator[dict[str, Any]]:
        run = dataclasses.replace(self, results=[], reference_costs=None).to_dict()
        del run["results"], run["reference_costs"]
        for result in self.results:
            row = result.to_dict()
            costs = row.pop("costs", None)
            row["ratio_low"], row["ratio_high"] = row.pop("ratio_interval") or (None, None)
            if self.reference is not None:
                ends = row.pop("difference_interval") or (None, None)
                row["difference_low"], row["difference_high"] = ends
            if costs is None:
                yield row | run
            else:
                for episode, cost in enumerate(costs.tolist()):
                    yield {"policy": result.policy, "episode": episode, "cost": cost} | run

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write JSON or CSV, by the file's ending."""
        path = storage.check_writable(path, [".json", ".csv"])
        as_csv = path.suffix.lower() == ".csv"
        storage.write_atomically(path, self.to_csv() if as_csv else storage.to_json(self.to_dict()))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Report":
        """Open a report that was saved as JSON."""
        data = storage.read_record(Path(path), "evaluation")
        try:
            fields = storage.typed_fields(cls, data)
            fields["results"] = [Result.from_dict(result) for result in data["results"]]
        except (TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged ({error}): evaluate again") from None
        if fields["reference_costs"] is not None:
            fields["reference_costs"] = np.array(fields["reference_costs"])
        return cls(**fields)
