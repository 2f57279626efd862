"""The scores of an evaluation, as a table and as a file."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ncs_gym import storage
from ncs_gym.checks import Array
from ncs_gym.reports.files import SavedReport, split_interval
from ncs_gym.reports.policy_tables import notes_with_floor, result_of
from ncs_gym.reports.tables import Table, env_title, number, share, with_error, with_interval

_OF_RETURNS = (
    "termination_rate",
    "difference",
    "difference_interval",
    "success_rate",
    "packets_per_step",
    "empty_share",
    "mean_jump",
)
_OF_SETPOINTS = ("overshoot", "settling_time", "remaining_error")


@dataclass(frozen=True)
class Result:
    """One policy's figures in a `Report`. Those that do not apply to the env are None.

    Attributes:
        policy: The policy's name.
        mean_cost: The mean cost of an episode. Crashes count in full.
        std_error: The standard error of that mean.
        failure_rate: The share of episodes that crashed.
        saturation_rate: The share of episodes in which an applied input reached its limit.
        ratio_to_vci: The mean cost over VCI's on the same episodes. Below 1 beats VCI.
        ratio_interval: The 95% confidence interval of that ratio.
        ratio_to_floor: The mean cost over the least that is possible.
        costs: Each episode's cost, with `per_episode=True`.
        termination_rate: Behind `networked`, the share of episodes that terminated.
        difference: Behind `networked`, the mean cost minus that of the report's `reference`.
        difference_interval: The 95% confidence interval of that difference.
        mean_length: The mean length of an episode, in steps of the env.
        success_rate: The share of episodes whose last `info["is_success"]` or `info["success"]` is
            true, if there is one.
        packets_per_step: How often the policy was asked.
        empty_share: The share of steps in which no planned action was left.
        mean_jump: How far the action moves where a new packet takes over. None for Discrete
            actions.
        overshoot: The overshoot after the set-point's first change, in percent. This and the next
            two are medians over episodes without noise, and None where most have no finite one.
        settling_time: The seconds from that change until the tracked outputs stay within 2% of
            their final value.
        remaining_error: The tracked outputs' largest distance from the set-point at the end.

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
    termination_rate: float | None = storage.added()
    difference: float | None = storage.added()
    difference_interval: tuple[float, float] | None = storage.added()
    mean_length: float | None = storage.added()
    success_rate: float | None = storage.added()
    packets_per_step: float | None = storage.added()
    empty_share: float | None = storage.added()
    mean_jump: float | None = storage.added()
    overshoot: float | None = storage.added()
    settling_time: float | None = storage.added()
    remaining_error: float | None = storage.added()

    _FIELDS_NOT_STORED: ClassVar[tuple[str, ...]] = _OF_RETURNS + _OF_SETPOINTS

    @property
    def mean_return(self) -> float:
        return _as_return(self.mean_cost)

    def to_dict(self) -> dict[str, Any]:
        absent = set(self._FIELDS_NOT_STORED)
        if self.costs is None:
            absent.add("costs")
        fields = {name: value for name, value in vars(self).items() if name not in absent}
        return fields | {"mean_return": self.mean_return}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Result":
        fields = storage.typed_fields(cls, {"costs": None, **data})
        for name in ("ratio_interval", "difference_interval"):
            if fields[name] is not None:
                fields[name] = tuple(fields[name])
        if fields["costs"] is not None:
            fields["costs"] = np.array(fields["costs"], np.float64)
        return (TrackingResult if "overshoot" in data else cls)(**fields)

    def columns(self, reference: str | None) -> dict[str, str]:
        """This result's row of the table, by heading. `reference` is `Report.reference`."""
        return {
            "cost ± s.e.": with_error(self.mean_cost, self.std_error),
            "failures": f"{self.failure_rate:.2%}",
            "to VCI [95%]": with_interval(self.ratio_to_vci, self.ratio_interval),
            "to floor": number(self.ratio_to_floor, 3),
        }

    def cells(self) -> list[str]:
        return list(self.columns(reference=None).values())


class TrackingResult(Result):
    """A `Result` with set-points."""

    _FIELDS_NOT_STORED = _OF_RETURNS

    def columns(self, reference: str | None) -> dict[str, str]:
        return super().columns(reference) | {
            "overshoot": "-" if self.overshoot is None else f"{self.overshoot:.1f}%",
            "settling": "-" if self.settling_time is None else f"{self.settling_time:.4g}",
            "error": "-" if self.remaining_error is None else f"{self.remaining_error:.3g}",
        }


class ReturnResult(Result):
    """A `Result` behind `networked`, which is told in returns and their differences."""

    _FIELDS_NOT_STORED = _OF_SETPOINTS

    def columns(self, reference: str | None) -> dict[str, str]:
        assert self.difference is not None
        gain_interval = None
        if self.difference_interval is not None:
            low, high = self.difference_interval
            gain_interval = _as_return(high), _as_return(low)
        columns = {
            "return ± s.e.": with_error(self.mean_return, self.std_error),
            "length": number(self.mean_length, 1),
            "terminated": f"{self.termination_rate:.2%}",
            f"minus {reference}'s [95%]": with_interval(_as_return(self.difference), gain_interval),
            "packets a step": number(self.packets_per_step),
            "empty": share(self.empty_share),
            "jump": number(self.mean_jump, 3),
        }
        if self.success_rate is not None:
            columns["success"] = f"{self.success_rate:.1%}"
        return columns


def _as_return(cost: float) -> float:
    return 0.0 - cost  # a plain minus would turn 0 into -0


@dataclass(frozen=True)
class Report(SavedReport):
    """What `evaluate` returns. Print it for a table. `report["vci"]` is one policy's `Result`.

    Attributes:
        env: The env's id.
        settings: The keywords that it was made with.
        max_episode_steps: The length of an episode.
        options: The options given to the reference controllers.
        episodes: How many each policy played.
        seed: The seed that chose the episodes.
        floor: The least expected cost that any policy can have, where that is known.
        notes: Sentences on what the figures do and do not show.
        results: A `Result` for each policy.
        versions: The versions of ncs-gym and the packages that it ran on.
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
    reference: str | None = storage.added()

    _FORMAT = "evaluation"
    _REMEDY = "evaluate again"

    def __setstate__(self, fields: dict[str, Any]) -> None:
        # In a pickle from an earlier release, the results behind `networked` are plain `Result`s.
        vars(self).update(fields)
        if self.reference is not None:
            self.results[:] = [ReturnResult(**vars(result)) for result in self.results]

    def __getitem__(self, policy: str) -> Result:
        return result_of(policy, self.results)

    def without_episodes(self) -> "Report":
        results = [dataclasses.replace(result, costs=None) for result in self.results]
        return dataclasses.replace(self, results=results, reference_costs=None)

    def table(self) -> Table:
        rows = [
            {"policy": result.policy} | result.columns(self.reference) for result in self.results
        ]
        env = env_title(self.env, self.settings)
        return Table(
            title=f"{env}: {self.episodes:,} paired episodes, seed {self.seed}",
            header=list(rows[0]) if rows else ["policy"],
            rows=[list(row.values()) for row in rows],
            notes=notes_with_floor(self.floor, self.notes),
        )

    def __str__(self) -> str:
        return str(self.table())

    def to_dict(self) -> dict[str, Any]:
        fields = {**vars(self), "results": [result.to_dict() for result in self.results]}
        # Version 2 is for reports without failure rates. Older releases still open all others.
        return storage.record("evaluation", **fields, format_version=2 if self.reference else 1)

    @classmethod
    def _from_dict(cls, data: dict[str, Any]) -> "Report":
        fields = storage.typed_fields(cls, data)
        kind = Result if fields["reference"] is None else ReturnResult
        fields["results"] = [kind.from_dict(result) for result in data["results"]]
        if fields["reference_costs"] is not None:
            fields["reference_costs"] = np.array(fields["reference_costs"])
        return cls(**fields)

    def _csv_rows(self) -> Iterator[dict[str, Any]]:
        """A row for each policy or, with per-episode costs, for each policy and episode."""
        run = dataclasses.replace(self, results=[], reference_costs=None).to_dict()
        del run["results"], run["reference_costs"]
        for result in self.results:
            if result.costs is not None:
                for episode, cost in enumerate(result.costs.tolist()):
                    yield {"policy": result.policy, "episode": episode, "cost": cost} | run
                continue
            row = result.to_dict()
            split_interval(row, "ratio_interval", "ratio_low", "ratio_high")
            if "difference_interval" in row:
                split_interval(row, "difference_interval", "difference_low", "difference_high")
            yield row | run
