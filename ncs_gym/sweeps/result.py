"""A sweep's scores, as a table and as a file."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ncs_gym import storage
from ncs_gym.reports.files import SavedReport, split_interval
from ncs_gym.reports.tables import Table, counted, env_title, number
from ncs_gym.sweeps.rows import ALONE, COLUMNS, COLUMNS_FOR_CHUNKS, ENOUGH, SweepResult, kept_bounds

_MANY_EPISODES = 10_000
_NAMING_COLUMNS = ("network", "way", "controller")


def _episode_factor(row: SweepResult) -> float:
    """The factor on the episodes that would shrink the row's interval until `ENOUGH` is outside."""
    kept = row.kept or 0.0
    if kept == ENOUGH:
        return math.inf
    low, high = kept_bounds(row)
    bound = low if kept > ENOUGH else high
    return ((bound - kept) / (ENOUGH - kept)) ** 2


@dataclass(frozen=True)
class Sweep(SavedReport):
    """What `sweep` returns. Print it for a table.

    Attributes:
        env: The env's id.
        settings: The keywords that it was made with.
        episodes: How many were played for each network and controller.
        seed: The seed that chose the episodes.
        both_ways: Whether observations were delayed too.
        dt: The env's step in seconds, if it is known.
        undelayed: The agent's score without a network.
        random_return: The mean return of random actions.
        results: A `SweepResult` for each network and controller.
        notes: Sentences on what the figures do and do not show.
        trace_sha256: The checksum of each measured network, by its name in the table.
        versions: The versions of ncs-gym and the packages that it ran on.
        model: The model that the controllers predicted with. It is not saved with the results.

    Examples:
        >>> idle = lambda observation: np.zeros(1)
        >>> ncs_gym.sweep("Pendulum-v1", idle, [2], 2, controllers=["repeat"]).save("sweep.json")
        >>> ncs_gym.Sweep.load("sweep.json").episodes
        2
    """

    env: str
    settings: dict[str, Any]
    episodes: int
    seed: int
    both_ways: bool
    dt: float | None
    undelayed: SweepResult
    random_return: float
    results: list[SweepResult]
    notes: list[str]
    trace_sha256: dict[str, str]
    versions: dict[str, str] = dataclasses.field(default_factory=storage.versions)
    model: Any = dataclasses.field(default=None, repr=False, compare=False)

    _FORMAT = "sweep"
    _REMEDY = "sweep again"

    @property
    def answer(self) -> str:
        """How much delay the agent bears alone, and with help."""
        if self.episodes == 1:
            return "One episode gives no interval, and so no verdict."
        if self.undelayed.kept is None:
            return (
                "Even without delay the agent is not clearly better than random actions, so there "
                "is no verdict. More episodes may settle that."
            )
        alone = [row for row in self.results if row.controller == ALONE]
        helped = [row for row in self.results if row.controller != ALONE]
        subject = "Alone, the agent"
        if len({row.way for row in alone}) > 1:
            subject = "Alone, and played in the best way, the agent"
        goal = f"{ENOUGH:.0%} of its lead over random actions"
        if self.undelayed.success_rate:
            goal += ", and of its successes,"
        answer = f"{subject} {self._where_it_keeps(goal, alone)}"
        if helped:
            names = " or ".join(dict.fromkeys(row.controller for row in helped))
            answer += f"; with {names}, it {self._where_it_keeps('that', helped)}"
        return " ".join(
            [f"{answer}.", *self._lost_at_start(), *self._open_question([alone, helped])]
        )

    def _lost_at_start(self) -> list[str]:
        borne = self._borne_networks(self.results)
        networks = dict.fromkeys(
            row.network
            for row in self.results
            if row.ceiling_interval
            and row.ceiling_interval[1] < ENOUGH
            and row.network not in borne
        )
        if not networks:
            return []
        return [
            f"On {', '.join(networks)} the wait for the first packet alone costs more than "
            f"{1 - ENOUGH:.0%}, whatever the delay after it."
        ]

    def _has_enough_successes(self, row: SweepResult) -> bool:
        return (row.success_rate or 0) >= ENOUGH * (self.undelayed.success_rate or 0)

    def _borne_networks(self, rows: list[SweepResult]) -> set[str]:
        """The networks on which at least one of these rows surely keeps enough."""
        return {
            row.network
            for row in rows
            if kept_bounds(row)[0] >= ENOUGH and self._has_enough_successes(row)
        }

    def _open_rows(self, rows: list[SweepResult]) -> list[SweepResult]:
        """The rows that may keep enough, on networks that are not surely borne."""
        borne = self._borne_networks(rows)
        return [
            row
            for row in rows
            if row.network not in borne
            and kept_bounds(row)[1] >= ENOUGH
            and self._has_enough_successes(row)
        ]

    def _open_question(self, groups: list[list[SweepResult]]) -> list[str]:
        rows = [row for group in groups for row in self._open_rows(group)]
        if not rows:
            return []
        cases = []
        for controller in dict.fromkeys(row.controller for row in rows):
            networks = dict.fromkeys(row.network for row in rows if row.controller == controller)
            cases.append(f"{controller} on {', '.join(networks)}")
        needed = self.episodes * max(_episode_factor(row) for row in rows)
        episodes = f"over {_MANY_EPISODES:,}"
        caveat = " They may well move, and four times the episodes halve an interval."
        if needed <= _MANY_EPISODES:
            episodes = f"about {10 * math.ceil(needed / 10):,}"
            caveat = ""
        return [
            f"The question is open for {'; '.join(cases)}, as the interval spans {ENOUGH:.0%}: "
            f"{episodes} episodes would settle it, if the shares stay as they are.{caveat}"
        ]

    def _where_it_keeps(self, goal: str, rows: list[SweepResult]) -> str:
        borne = self._borne_networks(rows)
        constant = sorted({(row.delay, row.network) for row in rows if row.delay is not None})
        unbroken = list(itertools.takewhile(lambda pair: pair[1] in borne, constant))

        clauses = []
        if unbroken:
            longest, _ = unbroken[-1]
            clause = f"up to a constant delay of {self._delay_in_words(longest)}"
            if len(unbroken) == len(constant):
                clause += ", the longest tried"
            clauses.append(clause)
        unnamed = borne - {network for _, network in unbroken}
        others = dict.fromkeys(row.network for row in rows if row.network in unnamed)
        if others:
            clauses.append(f"on {', '.join(others)}")
        if clauses:
            return f"keeps {goal} {', and '.join(clauses)}"
        if self._open_rows(rows):
            return f"is not shown to keep {goal} on any of these networks"
        if constant:
            _, shortest = constant[0]
            return f"does not keep {goal} even at the shortest delay tried, {shortest}"
        return f"does not keep {goal} on any of these networks"

    def _delay_in_words(self, delay: int) -> str:
        words = counted(delay, "step")
        if self.dt:
            words += f" ({1000 * delay * self.dt:g} ms)"
        return f"{words} each way" if self.both_ways else words

    def table(self) -> Table:
        rows = [self.undelayed, *self.results]
        plays_chunks = any(row.packets_per_step != 1 or row.way for row in rows)
        candidates = (COLUMNS | COLUMNS_FOR_CHUNKS) if plays_chunks else COLUMNS
        columns = {
            heading: cell
            for heading, cell in candidates.items()
            if any(cell(row) not in ("", "-") for row in rows)
        }
        notes = [*self.notes, self.answer]
        if "kept [95%]" in columns:
            legend = (
                f"kept is 100% at the undelayed return, and 0% at that of random actions "
                f"({number(self.random_return, 1)}). repeat is the agent alone. "
                "S is the packet length."
            )
            if "ceiling" in columns:
                legend += (
                    " ceiling is what the wait for the first packet leaves, with no delay after it."
                )
            if "error" in columns:
                legend += " error is what the model misses of the change over the delay."
            notes.insert(0, legend)
        settings = {name: value for name, value in self.settings.items() if name != "ways"}
        env = env_title(self.env, settings)
        links = "both ways" if self.both_ways else "to the actuator"
        return Table(
            title=f"{env}, over each network {links}: {self.episodes:,} episodes, seed {self.seed}",
            header=list(columns),
            rows=[[cell(row) for cell in columns.values()] for row in rows],
            notes=notes,
            naming_columns=sum(heading in columns for heading in _NAMING_COLUMNS),
        )

    def __str__(self) -> str:
        return str(self.table())

    def to_dict(self) -> dict[str, Any]:
        fields = {name: value for name, value in vars(self).items() if name != "model"}
        fields["undelayed"] = dataclasses.asdict(self.undelayed)
        fields["results"] = [dataclasses.asdict(row) for row in self.results]
        return storage.record("sweep", **fields, answer=self.answer)

    @classmethod
    def _from_dict(cls, data: dict[str, Any]) -> "Sweep":
        names = {field.name for field in dataclasses.fields(cls)}
        fields = {name: value for name, value in data.items() if name in names}
        fields["results"] = [_row_from_dict(row) for row in data["results"]]
        fields["undelayed"] = _row_from_dict(data["undelayed"])
        return cls(**fields)

    def _csv_rows(self) -> Iterator[dict[str, Any]]:
        run = self.to_dict()
        for row in [run.pop("undelayed"), *run.pop("results")]:
            split_interval(row, "interval", "low", "high")
            split_interval(row, "kept_interval", "kept_low", "kept_high")
            split_interval(row, "ceiling_interval", "ceiling_low", "ceiling_high")
            yield row | run


def _row_from_dict(data: object) -> SweepResult:
    fields = storage.typed_fields(SweepResult, data)
    for name in ("interval", "kept_interval", "ceiling_interval"):
        if fields[name] is not None:
            fields[name] = tuple(fields[name])
    return SweepResult(**fields)
