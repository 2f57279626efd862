"""Makes a reference controller from its name."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ncs_gym.checks import Array, InputError, Settings, check_names, keywords_of, unknown
from ncs_gym.controllers.base import Controller
from ncs_gym.controllers.estimator import Estimated
from ncs_gym.controllers.mpc import ModelPredictive
from ncs_gym.controllers.ol import OpenLoop
from ncs_gym.controllers.optimal import MarkovOptimal, Optimal, OptimalFinite
from ncs_gym.controllers.pc import PredictionConsistent
from ncs_gym.controllers.repeat import Repeat, TransparentLink
from ncs_gym.controllers.vci import vci, vci_markov
from ncs_gym.controllers.vci_filter import FilteredVirtualControlInputs
from ncs_gym.loop.linear_task import with_other_plant
from ncs_gym.loop.nonlinear_task import with_other_dynamics
from ncs_gym.loop.task import Task
from ncs_gym.plants.nonlinear_plant import NonlinearPlant
from ncs_gym.plants.plant import check_stabilisable

CONTROLLERS: dict[str, Callable[..., Controller]] = {
    "cs": TransparentLink,
    "repeat": Repeat,
    "ol": OpenLoop,
    "vci": vci,
    "vci-filter": FilteredVirtualControlInputs,
    "vci-markov": vci_markov,
    "pc": PredictionConsistent,
    "optimal": Optimal,
    "optimal-finite": OptimalFinite,
    "optimal-markov": MarkovOptimal,
    "mpc": ModelPredictive,
}
WITH_FEEDBACK = ("repeat", "ol", "vci", "vci-markov", "pc")
"""The controllers that take a user's `feedback`. All but repeat also take a user's `model`."""


def controller_options(name: str) -> list[str]:
    if name not in CONTROLLERS:
        raise unknown("policy", name, CONTROLLERS)
    options = [*keywords_of(CONTROLLERS[name]), "assume"]
    if name in WITH_FEEDBACK:
        options.append("feedback")
        if name != "repeat":
            options.append("model")
    return options


def make_controller(name: str, task: Task, time_limit: int | None, /, **options: Any) -> Controller:
    """The named controller. It believes the env keywords in `assume`, in place of the true ones."""
    accepted = controller_options(name)
    check_names(f"option of {name}", options, accepted)
    feedback = options.pop("feedback", None)
    model = options.pop("model", None)
    assume = options.pop("assume", None)
    if feedback is not None or model is not None:
        raise InputError(f"with feedback or model, {name} has no exact costs: use evaluate")
    if "horizon" in accepted:
        options.setdefault("horizon", time_limit)
        if options["horizon"] is None:
            raise InputError(
                f"{name} needs a time limit: give horizon, or the env max_episode_steps"
            )
    task = assumed(task, assume)
    if options.get("gain") is None:
        check_stabilisable(task.plant)
    design = functools.partial(CONTROLLERS[name], **options)
    controller = design(task.without_sensor)
    if task.tracking and not task.packets.holds:
        controller.on_default = _slope_by_default(design, controller)
    if task.sensor and controller.runs_on(task).sensor:
        controller = Estimated(task, controller)
    controller.is_plain_vci = name == "vci" and not (options or assume)
    return controller


def _slope_by_default(design: Callable[[Task], Controller], controller: Controller) -> Array | None:
    """`Controller.on_default`. The default input stays, so a set-point changes its deviation."""
    terms = controller.constant_terms
    if terms is None:
        return None
    task = controller.task
    low, high = task.input_range
    farther_limits = np.where(2 * task.default_input < low + high, high, low)
    slopes = []
    for index in range(task.inputs):
        default_input = task.default_input.copy()
        default_input[index] = farther_limits[index]
        other = task.changed(default_input=default_input)
        change = (other.default_action - task.default_action)[index]
        slopes.append((design(other).constant_terms - terms) / change)
    return np.stack(slopes, axis=-1)


def assumed(task: Task, assume: Settings | None) -> Task:
    """The task as a controller believes it to be, given the env keywords in `assume`."""
    if not assume:
        return task
    if not isinstance(assume, Mapping):
        raise InputError('assume must be a dict of env keywords, such as {"network": "B"}')
    if isinstance(task.plant, NonlinearPlant):
        changes = with_other_dynamics(task.settings, assume)
    else:
        changes = with_other_plant(task.settings, assume)
    believed = task.with_settings(changes)
    if task.sensor is None and believed.sensor and "C" not in assume:
        believed = believed.without_sensor
    if believed.interface != task.interface:
        raise InputError(
            "assume may change the plant, noise, costs and network, but not the sizes, the input "
            "limits, acknowledge, C, tracked, when_empty or its reach: these give observations and "
            "actions their meaning"
        )
    return believed
