"""The paper's cost table, and our costs beside it."""

import csv
import dataclasses
import itertools
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from ncs_gym import storage
from ncs_gym.checks import Array, Settings
from ncs_gym.controllers import make_controller
from ncs_gym.controllers.base import task_for
from ncs_gym.envs.seeds import first_episode_seed
from ncs_gym.evaluation.rollouts import run_paired
from ncs_gym.loop.pendulum_task import pendulum_task
from ncs_gym.loop.task import EPISODE_STEPS
from ncs_gym.reports.progress import Progress, no_progress, part_of
from ncs_gym.reports.statistics import standard_error
from ncs_gym.reports.tables import Table, number, with_error
from ncs_gym.theory import closed_loop

POLICIES = ("cs", "vci", "ol", "pc")
PROTOCOLS = ("as-stated", "calibrated")
# CS uses no network, yet in these rows it is far from network A's at the same noise.
INCONSISTENT_ROWS = (("B", 0.003), ("B", 0.006))
CALIBRATED_TAU_MAX = 14


def _read_csv(name: str) -> list[dict[str, str]]:
    text = (resources.files("ncs_gym.evaluation") / "data" / name).read_text(encoding="utf-8")
    return list(csv.DictReader(text.splitlines()))


def paper_costs() -> dict[tuple[str, float], dict[str, float]]:
    """The paper's cost of each policy, by network and noise level."""
    return {
        (row["network"], float(row["noise_std"])): {name: float(row[name]) for name in POLICIES}
        for row in _read_csv("paper_costs.csv")
    }


def paper_example_run() -> dict[str, Array]:
    """Give the delays and the noise of the paper's example figure.

    Returns:
        Options for the pendulum's `reset`.

    Examples:
        >>> env = gym.make("NetworkedPendulum-v0")
        >>> observation, info = env.reset(options=ncs_gym.paper_example_run())
        >>> sorted(ncs_gym.paper_example_run())
        ['delays', 'noise']
    """
    rows = _read_csv("paper_example_run.csv")
    noise = [[float(row["w_position"]), 0, float(row["w_angle"]), 0] for row in rows]
    delays = [int(row["delay_steps"]) for row in rows]
    return {"delays": np.array(delays), "noise": np.array(noise)}


def fit_scales() -> tuple[float, float]:
    """The cost scale c and start scale s that best fit the consistent rows' CS column.

    CS costs c·(s²·J_start + σ²·J_noise), which is linear in c·s² and c.
    """

    def exact_cs(**settings: Any) -> float:
        task = pendulum_task(**settings)
        cs = make_controller("cs", task, EPISODE_STEPS)
        return closed_loop(task_for(cs, task), cs.law).episode_cost()

    start_cost = exact_cs(noise_std=0.0)
    noise_cost = exact_cs(noise_std=1.0, initial_state=0.0)
    # Each equation is divided by the paper's cost, so that the relative errors count.
    equations = [
        np.array([start_cost, noise_cost * noise_std**2]) / costs["cs"]
        for (network, noise_std), costs in paper_costs().items()
        if (network, noise_std) not in INCONSISTENT_ROWS
    ]
    solution, *_ = np.linalg.lstsq(np.array(equations), np.ones(len(equations)), rcond=None)
    start_cost_scale, cost_scale = solution  # c·s² and c
    return float(cost_scale), float(np.sqrt(start_cost_scale / cost_scale))


@dataclass(frozen=True)
class Cell:
    """One cost of the paper's table, and ours under one protocol."""

    protocol: str
    network: str
    noise_std: float
    policy: str
    paper: float
    cost: float
    std_error: float | None
    error: float
    """cost / paper − 1."""
    failure_rate: float
    consistent: bool

    @property
    def row(self) -> str:
        mark = "" if self.consistent else " *"
        return f"{self.network} / {self.noise_std}{mark}"


@dataclass(frozen=True)
class Reproduction:
    """What `reproduce` returns. Print it for the tables.

    Attributes:
        episodes: How many were played for each cell.
        seed: The seed that chose the episodes.
        cost_scale: The fitted factor on the costs.
        start_scale: The fitted factor on the start state.
        cells: One for each protocol ("calibrated" or "as-stated"), network, noise level and
            controller. Each has the `paper`'s cost, our `cost`, and the relative `error`.

    Examples:
        >>> len(ncs_gym.reproduce(episodes=10).cells)
        80
    """

    episodes: int
    seed: int
    cost_scale: float
    start_scale: float
    cells: list[Cell]

    def _cells_of(self, protocol: str) -> list[Cell]:
        return [cell for cell in self.cells if cell.protocol == protocol]

    def errors(self, protocol: str) -> dict[str, float]:
        """The median and the worst size of the error, over the consistent cells."""
        sizes = [abs(cell.error) for cell in self._cells_of(protocol) if cell.consistent]
        return {"cells": len(sizes), "median": float(np.median(sizes)), "worst": max(sizes)}

    def verdict(self) -> str:
        errors = self.errors("calibrated")
        factors = [
            cell.cost / cell.paper for cell in self._cells_of("as-stated") if cell.consistent
        ]
        return (
            "The table of Hekler, Fischer and Hanebeck reproduces once two scales are fitted: the "
            f"median error is {errors['median']:.1%} over its {errors['cells']} consistent "
            f"cells, and the worst {errors['worst']:.1%}. It does not follow from the set-up that "
            f"the paper states: there our costs are {_factor(min(factors))} to "
            f"{_factor(max(factors))} times the paper's, with a median of "
            f"{_factor(float(np.median(factors)))}."
        )

    def notes(self) -> list[str]:
        return [
            f"Calibrated: a cost scale ({self.cost_scale:.3f}) and a start-state scale "
            f"({self.start_scale:.3f}) are fitted to the CS column of the consistent rows; "
            f"warm_start and tau_max = {CALIBRATED_TAU_MAX} were chosen by looking at the table. "
            "As stated, nothing is fitted.",
            "* These rows of the paper are inconsistent: CS uses no network, yet differs from "
            "network A's at the same noise. They are left out of the fit and of the figures above.",
            f"{self.episodes:,} episodes a cell, seed {self.seed}. With --json, each cell has its "
            "cost, standard error and failure rate.",
        ]

    def to_dict(self) -> dict[str, Any]:
        return storage.record(
            "reproduction",
            episodes=self.episodes,
            seed=self.seed,
            fitted={"cost_scale": self.cost_scale, "start_scale": self.start_scale},
            chosen={"warm_start": True, "tau_max": CALIBRATED_TAU_MAX},
            errors={protocol: self.errors(protocol) for protocol in PROTOCOLS},
            notes=[self.verdict(), *self.notes()],
            cells=[dataclasses.asdict(cell) for cell in self.cells],
        )

    def table(self) -> Table:
        """A table of every cell, with its standard error."""
        rows = []
        pairs = zip(self._cells_of("as-stated"), self._cells_of("calibrated"), strict=True)
        for stated, fitted in pairs:
            rows.append(
                [
                    fitted.row if fitted.policy == POLICIES[0] else "",
                    fitted.policy,
                    number(fitted.paper),
                    with_error(fitted.cost, fitted.std_error),
                    f"{fitted.error:+.1%}",
                    with_error(stated.cost, stated.std_error),
                    f"{_factor(stated.cost / stated.paper)}x",
                ]
            )
        header = [
            "network / noise",
            "policy",
            "paper",
            "calibrated",
            "error",
            "as stated",
            "factor",
        ]
        notes = [self.verdict(), *self.notes()]
        return Table("Costs of Hekler, Fischer and Hanebeck, and ours", header, rows, notes)

    def _grid(self, protocol: str, title: str, show: Callable[[Cell], str]) -> Table:
        rows: dict[str, list[str]] = {}
        for cell in self._cells_of(protocol):
            rows.setdefault(cell.row, [cell.row]).append(show(cell))
        return Table(title, ["network / noise", *POLICIES], list(rows.values()))

    def __str__(self) -> str:
        calibrated = self._grid(
            "calibrated",
            "Calibrated: our cost / the paper's (the error)",
            lambda cell: f"{cell.cost:.1f} / {cell.paper:.1f} ({cell.error:+.0%})",
        )
        stated = self._grid(
            "as-stated",
            "As stated: our cost, as a multiple of the paper's",
            lambda cell: f"{_factor(cell.cost / cell.paper)}x",
        )
        stated.notes = self.notes()
        return "\n\n".join([textwrap.fill(self.verdict(), width=100), str(calibrated), str(stated)])


def _factor(value: float) -> str:
    return f"{value:.1f}" if value < 10 else f"{value:.0f}"


class _SetUp(NamedTuple):
    """How a protocol runs the paper's table."""

    protocol: str
    settings: Settings
    tau_max: int | None
    cost_scale: float


def reproduce(
    episodes: int = 2000, seed: int = 0, *, progress: Progress = no_progress
) -> Reproduction:
    """Simulate every cell of the paper's table of costs.

    Each cell is run twice: with the set-up that the paper states, and with two fitted scales.

    Args:
        episodes: How many to play for each cell.
        seed: Chooses the episodes.
        progress: Called as progress(done, total) while the work goes on.

    Returns:
        A report to print, with our costs beside the paper's.

    Raises:
        InputError: If `episodes` or `seed` is out of range.

    Examples:
        >>> ncs_gym.reproduce(episodes=100).errors("calibrated")["median"] < 0.15
        True
    """
    cost_scale, start_scale = fit_scales()
    as_stated = _SetUp(protocol="as-stated", settings={}, tau_max=None, cost_scale=1.0)
    start = start_scale * pendulum_task().initial_state
    calibrated = _SetUp(
        protocol="calibrated",
        settings={"initial_state": start, "warm_start": True},
        tau_max=CALIBRATED_TAU_MAX,
        cost_scale=cost_scale,
    )
    table = paper_costs()
    first_seed = first_episode_seed(seed)

    cells = []
    rows = list(itertools.product([as_stated, calibrated], table))
    for index, (set_up, (network, noise_std)) in enumerate(rows):
        task = pendulum_task(network=network, noise_std=noise_std, **set_up.settings)
        policies = {name: make_controller(name, task, EPISODE_STEPS) for name in POLICIES}
        policies["pc"] = make_controller("pc", task, EPISODE_STEPS, tau_max=set_up.tau_max)
        outcomes = run_paired(
            policies,
            task,
            horizon=EPISODE_STEPS,
            episodes=episodes,
            first_seed=first_seed,
            progress=part_of(progress, index, len(rows)),
        )
        for name, outcome in outcomes.items():
            paper_cost = table[network, noise_std][name]
            costs = set_up.cost_scale * outcome.costs
            cost = float(costs.mean())
            cell = Cell(
                protocol=set_up.protocol,
                network=network,
                noise_std=noise_std,
                policy=name,
                paper=paper_cost,
                cost=cost,
                std_error=standard_error(costs),
                error=cost / paper_cost - 1,
                failure_rate=outcome.failures / episodes,
                consistent=(network, noise_std) not in INCONSISTENT_ROWS,
            )
            cells.append(cell)
    return Reproduction(
        episodes=episodes, seed=seed, cost_scale=cost_scale, start_scale=start_scale, cells=cells
    )
