"""A learning curve, with the levels that it is measured against."""

from dataclasses import dataclass
from typing import Any

from ncs_gym.reports.tables import Table, number


@dataclass(frozen=True)
class CurvePoint:
    """The plain env's cost on the selection episodes, after so many training steps."""

    steps: int
    cost: float
    failure_rate: float


@dataclass(frozen=True)
class LearningCurve:
    """A run's scores. Print it for a table."""

    env: str
    recipe: dict[str, Any]
    seed: int
    vci_cost: float
    """VCI's mean cost on the selection episodes."""
    floor: float | None
    curve: list[CurvePoint]

    @property
    def name(self) -> str:
        return str(self.recipe["name"])

    @property
    def title(self) -> str:
        return f"{self.name} on {self.env}, seed {self.seed}"

    @property
    def best(self) -> CurvePoint:
        return min(self.curve, key=lambda point: point.cost)

    def __str__(self) -> str:
        best = self.best
        rows = []
        for point in self.curve:
            mark = " (kept)" if point is best else ""
            ratio_to_vci = point.cost / self.vci_cost if self.vci_cost else None
            rows.append(
                [
                    f"{point.steps:,}{mark}",
                    number(point.cost),
                    f"{point.failure_rate:.2%}",
                    number(ratio_to_vci, digits=3),
                ]
            )
        header = ["env steps", "cost", "failures", "to VCI"]
        note = "These episodes chose the policy that is kept. For a score to publish, use evaluate."
        return str(Table(self.title, header, rows, notes=[note]))
