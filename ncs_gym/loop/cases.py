"""The tasks of single episodes, where `one_of` or `vary` makes episodes differ."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import NamedTuple

from ncs_gym.checks import InputError
from ncs_gym.loop.task import Task
from ncs_gym.networks.mixture import MixedNetwork
from ncs_gym.networks.models import Network

MAX_CASES = 1000


class Case(NamedTuple):
    draw: dict[str, float]
    """What an episode has drawn, as its `info` tells it."""
    chance: float
    """The probability that an episode draws this case's networks."""

    def __str__(self) -> str:
        return ", ".join(
            f"{name}'s one_of[{value}]" if name.endswith("network") else f"{name} = {value:.4g}"
            for name, value in self.draw.items()
        )


def _mixtures(task: Task) -> dict[str, MixedNetwork]:
    links = {"network": task.network, "sensor_network": task.sensor and task.sensor.network}
    return {name: link for name, link in links.items() if isinstance(link, MixedNetwork)}


def episodes_differ(task: Task) -> bool:
    return task.variation is not None or bool(_mixtures(task))


def check_has_exact_costs(task: Task) -> None:
    if task.has_signals or episodes_differ(task):
        raise InputError(
            "the theory costs one plant on one network, without setpoints, loads, vary or one_of: "
            "use analyze for the stability, and evaluate for the costs"
        )


def cases_of(task: Task) -> list[Case]:
    """A case for each network that may be drawn, at the middle and each corner of `vary`."""
    choices = [
        [Case({name: index}, weight) for index, weight in enumerate(mixture.weights) if weight]
        for name, mixture in _mixtures(task).items()
    ]
    if task.variation:
        choices.append([Case(values, 1.0) for values in task.variation.middle_and_corners()])
    cases = [Case({}, 1.0)]
    for options in choices:
        cases = [
            Case(case.draw | option.draw, case.chance * option.chance)
            for case, option in itertools.product(cases, options)
        ]
    if len(cases) > MAX_CASES:
        raise InputError(
            f"one_of and vary give {len(cases):,} cases to judge, past the limit of {MAX_CASES:,}: "
            "list fewer networks, vary fewer numbers, or use evaluate"
        )
    return cases


def with_draw(task: Task, draw: Mapping[str, float]) -> Task:
    """The task in which every episode has this draw. Its spaces are those of `task`."""
    networks: dict[str, Network] = {
        name: mixture.members[int(draw[name])] for name, mixture in _mixtures(task).items()
    }
    sensor = task.sensor
    if sensor is not None and "sensor_network" in networks:
        sensor = dataclasses.replace(sensor, network=networks["sensor_network"])
    plant = task.plant
    if task.variation:
        plant = task.variation.plant(plant, {name: draw[name] for name in task.variation.ranges})
    network = networks.get("network", task.network)
    return task.changed(plant=plant, network=network, sensor=sensor, variation=None)
