"""What `analyze` returns."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from ncs_gym import storage
from ncs_gym.analysis.long_runs import Trial
from ncs_gym.analysis.packet_length import LengthSweep
from ncs_gym.reports.policy_tables import notes_with_floor, result_of
from ncs_gym.reports.tables import Table, env_title, number


@dataclass(frozen=True)
class ExactResult:
    """One policy's figures in an `Analysis`.

    Attributes:
        policy: The policy's name.
        expected_cost: The cost of an episode. NaN where the theory has none, as with set-points.
        long_run_cost: The cost of a step, once the start is forgotten. This and the next two are
            None for gains that change with time.
        spectral_radius: The factor by which the state's second moments grow in a step.
        stable: Whether that radius is below 1.
        packet_length: The figures for each packet length. Its `shortest_stable` and
            `shortest_near_best` are the table's "stable from" and "recommended".
        stand_in: What the figures assume that is not so, such as "delays were independent".
        verdict: The stability in words, as in the table. It is "stable" or "unstable" alone only
            where that is certain.
        long_runs: Simulations at the recommended length or, for a python-control or SciPy
            controller, at the env's.

    Examples:
        >>> ncs_gym.analyze("vci", packet_lengths=False)["vci"].spectral_radius < 1
        True
    """

    policy: str
    expected_cost: float
    long_run_cost: float | None
    spectral_radius: float | None
    stable: bool | None
    packet_length: LengthSweep | None = None
    stand_in: str | None = None
    verdict: str = "-"
    long_runs: Trial | None = None

    def cells(self) -> list[str]:
        def marked(cell: str) -> str:
            return f"{cell} (stand-in)" if self.stand_in and cell != "-" else cell

        stable_from, recommended = _length_cells(self.packet_length)
        return [
            marked(number(self.spectral_radius, digits=5)),
            self.verdict,
            marked(number(self.expected_cost, digits=3)),
            marked(number(self.long_run_cost, digits=4)),
            marked(stable_from),
            recommended,
        ]


@dataclass(frozen=True)
class Analysis:
    """What `analyze` returns. Print it for a table. `analysis["vci"]` is an `ExactResult`.

    Attributes:
        env: The env's id.
        settings: The keywords that it was made with.
        max_episode_steps: The length of an episode.
        options: The options given to the reference controllers.
        sequence_length: The entries in the env's packets.
        exact: False if some policy's figures hold only for a simpler model. Its `stand_in` says
            which.
        floor: The least expected cost that any policy can have, where that is known.
        notes: Sentences on what the figures do and do not show.
        results: An `ExactResult` for each policy.
        bearable_loss: The share of independent losses beyond which no controller holds the plant.
        empty_share: The share of steps in which the actuator's buffer is empty.
        trace_sha256: The checksum of each measured network, by its keyword.

    Examples:
        >>> analysis = ncs_gym.analyze("vci", packet_lengths=False)
        >>> analysis.exact, round(analysis.floor)
        (True, 344)
    """

    env: str
    settings: dict[str, Any]
    max_episode_steps: int
    options: dict[str, Any]
    sequence_length: int
    exact: bool
    floor: float | None
    notes: list[str]
    results: list[ExactResult]
    bearable_loss: float | None = None
    empty_share: float | None = None
    trace_sha256: dict[str, str] = dataclasses.field(default_factory=dict)

    def __getitem__(self, policy: str) -> ExactResult:
        return result_of(policy, self.results)

    def to_dict(self) -> dict[str, Any]:
        fields = dict(vars(self))
        fields["results"] = [dataclasses.asdict(result) for result in self.results]
        return storage.record("analysis", **fields)

    def table(self) -> Table:
        env = env_title(self.env, self.settings)
        return Table(
            title=f"{env}: packets of S = {self.sequence_length} entries",
            header=[
                "policy",
                "radius",
                "verdict",
                "episode cost",
                "long-run cost a step",
                "stable from",
                "recommended",
            ],
            rows=[[result.policy, *result.cells()] for result in self.results],
            notes=notes_with_floor(self.floor, self.notes),
        )

    def __str__(self) -> str:
        return str(self.table())


def _length_cells(sweep: LengthSweep | None) -> tuple[str, str]:
    if sweep is None:
        return "-", "-"
    judges_stability = any(point.stable is not None for point in sweep.points)
    stable_from = _length_cell(sweep.shortest_stable) if judges_stability else "-"
    return stable_from, _length_cell(sweep.shortest_near_best)


def _length_cell(length: int | None) -> str:
    return "none" if length is None else f"S = {length}"
