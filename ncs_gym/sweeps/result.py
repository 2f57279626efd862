"""A sweep's scores, as a table and as a file."""

import dataclasses
import itertools
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ncs_gym import storage
from ncs_gym.checks import InputError
from ncs_gym.reports.tables import Table, env_title, number, share

ENOUGH = 0.9  # of the undelayed return, for a network to count as borne
ALONE = "repeat"


@dataclass(frozen=True)
class SweepResult:
    """One row of a `Sweep`.

    Attributes:
        network: Its name in the table.
        controller: Its name. "repeat" is the agent alone.
        way: The name of a way to play chunks, or empty.
        delay: In steps, if it is constant.
        sequence_length: The entries in a packet.
        mean_return: Over the episodes.
        std_error: Of that mean.
        interval: The 95% confidence interval of that mean.
        kept: 1 at the undelayed return, and 0 at that of random actions. None if the two are alike.
        mean_length: Of an episode, in steps.
        success_rate: The share of episodes whose last `info["is_success"]` is true, if there is
            one.
        packets_per_step: How often the agent was asked.
        empty_share: The share of steps in which no planned action was left.
        mean_jump: How far the action moves where a new packet takes over.

    Examples:
        >>> idle = lambda observation: np.zeros(1)
        >>> (row,) = ncs_gym.sweep("Pendulum-v1", idle, [2], 2, controllers=["repeat"]).results
        >>> row.delay, row.mean_length
        (2, 200.0)
    """

    network: str
    controller: str
    way: str
    delay: int | None
    sequence_length: int
    mean_return: float
    std_error: float | None
    interval: tuple[float, float] | None
    kept: float | None
    mean_length: float
    success_rate: float | None
    packets_per_step: float | None = None
    empty_share: float | None = None
    mean_jump: float | None = None


@dataclass(frozen=True)
class Sweep:
    """What `sweep` returns. Print it for a table.

    Attributes:
        env: The env's id.
        settings: The keywords that it was made with.
        episodes: For each network and controller.
        seed: Of the episodes.
        both_ways: Whether observations were delayed too.
        dt: The env's step in seconds, if it is known.
        undelayed: The agent's score without a network.
        random_return: The mean return of random actions.
        results: One for each network and controller.
        notes: Sentences on what the figures do and do not show.
        trace_sha256: The checksum of each measured network, by its keyword.
        versions: Of ncs-gym and the packages that it ran on.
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

    @property
    def answer(self) -> str:
        """How much delay the agent bears alone, and with help."""
        if self.undelayed.kept is None:
            return (
                "Even without delay the agent is not clearly better than random actions, so there "
                "is no verdict. More episodes may settle that."
            )
        alone = [own for own in self.results if own.controller == ALONE]
        helped = [own for own in self.results if own.controller != ALONE]
        way = ", and played in the best way" if len({own.way for own in alone}) > 1 else ""
        successes = ", and of its successes," if self.undelayed.success_rate else ""
        lead = f"{ENOUGH:.0%} of its lead over random actions{successes}"
        answer = f"Alone{way}, the agent {self._borne(alone, lead)}"
        if not helped:
            return f"{answer}."
        names = " or ".join(dict.fromkeys(own.controller for own in helped))
        return f"{answer}; with {names}, it {self._borne(helped, 'that')}."

    def _is_enough(self, result: SweepResult) -> bool:
        successes = ENOUGH * (self.undelayed.success_rate or 0)
        return (result.kept or 0) >= ENOUGH and (result.success_rate or 0) >= successes

    def _borne(self, results: list[SweepResult], lead: str) -> str:
        good = {own.network for own in results if self._is_enough(own)}
        delays = sorted({(own.delay, own.network) for own in results if own.delay is not None})
        ladder = [delay for delay, _ in itertools.takewhile(lambda own: own[1] in good, delays)]
        parts = []
        if ladder:
            steps = f"{ladder[-1]} step{'s' * (ladder[-1] != 1)}"
            time = f" ({1000 * ladder[-1] * self.dt:g} ms)" if self.dt else ""
            each = " each way" if self.both_ways else ""
            longest = ", the longest tried" if len(ladder) == len(delays) else ""
            parts.append(f"up to a constant delay of {steps}{time}{each}{longest}")
        others = (own.network for own in results if own.delay is None and own.network in good)
        if names := ", ".join(dict.fromkeys(others)):
            parts.append(f"on {names}")
        if parts:
            return f"keeps {lead} {', and '.join(parts)}"
        if delays:
            return f"does not keep {lead} even at the shortest delay tried, {delays[0][1]}"
        return f"does not keep {lead} on any of these networks"

    def table(self) -> Table:
        results = [self.undelayed, *self.results]
        columns = {
            "network": [own.network for own in results],
            "way": [own.way for own in results],
            "controller": [own.controller for own in results],
            "S": [str(own.sequence_length) for own in results],
            "return [95%]": [_return_cell(own) for own in results],
            "kept": [
                share(own.kept and math.floor(100 * own.kept + 1e-9) / 100) for own in results
            ],
            "length": [f"{own.mean_length:.0f}" for own in results],
            "success": [share(own.success_rate) for own in results],
        }
        if any(own.packets_per_step != 1 or own.way for own in results):
            columns["packets a step"] = [number(own.packets_per_step) for own in results]
            columns["empty"] = [share(own.empty_share) for own in results]
            columns["jump"] = [number(own.mean_jump, 3) for own in results]
        columns = {name: cells for name, cells in columns.items() if set(cells) - {"", "-"}}
        links = "both ways" if self.both_ways else "to the actuator"
        env = env_title(self.env, {key: own for key, own in self.settings.items() if key != "ways"})
        meaning = (
            f"kept is 100% at the undelayed return, and 0% at that of random actions "
            f"({number(self.random_return, 1)}). repeat is the agent alone. "
            "S is the packet length."
        )
        return Table(
            f"{env}, over each network {links}: {self.episodes:,} episodes, seed {self.seed}",
            list(columns),
            [list(row) for row in zip(*columns.values(), strict=True)],
            [*([meaning] if "kept" in columns else []), *self.notes, self.answer],
        )

    def __str__(self) -> str:
        return str(self.table())

    def to_dict(self) -> dict[str, Any]:
        fields = dataclasses.asdict(dataclasses.replace(self, model=None, settings={}))
        del fields["model"]
        return storage.record("sweep", **fields | {"settings": self.settings}, answer=self.answer)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write JSON or CSV, by the file's ending."""
        path, data = storage.check_writable(path, [".json", ".csv"]), self.to_dict()
        if path.suffix.lower() == ".json":
            return storage.write_atomically(path, storage.to_json(data))
        rows = [data.pop("undelayed"), *data.pop("results")]
        for row in rows:
            row["low"], row["high"] = row.pop("interval") or (None, None)
        return storage.write_atomically(path, storage.to_csv(row | data for row in rows))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Sweep":
        """Open a sweep that was saved as JSON."""
        data = storage.read_record(Path(path), "sweep")
        try:
            results = [_result_from(own) for own in data["results"]]
            parts: Any = {"undelayed": _result_from(data["undelayed"]), "results": results}
            names = {field.name for field in dataclasses.fields(cls)}
            return cls(**{key: own for key, own in data.items() if key in names} | parts)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged ({error}): sweep again") from None


def _result_from(data: Any) -> SweepResult:
    fields = storage.typed_fields(SweepResult, data)
    fields["interval"] = fields["interval"] and tuple(fields["interval"])
    return SweepResult(**fields)


def _return_cell(result: SweepResult) -> str:
    digits = 0 if abs(result.mean_return) >= 100 else 2
    ends = result.interval and ", ".join(number(end, digits) for end in result.interval)
    return number(result.mean_return, digits) + (f" [{ends}]" if ends else "")
