"""Makes a reference controller from its name."""

from collections.abc import Callable, Mapping
from typing import Any

from ncs_gym.checks import InputError, check_names, keywords_of, unknown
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


def controller_options(name: str) -> list[str]:
    if name not in CONTROLLERS:
        raise unknown("policy", name, CONTROLLERS)
    predictive = ["feedback", "model"][: 1 + (name != "repeat")] if name in WITH_FEEDBACK else []
    return [*keywords_of(CONTROLLERS[name]), "assume", *predictive]


def make_controller(name: str, task: Task, time_limit: int | None, /, **options: Any) -> Controller:
    """`assume` holds env keywords that the controller is to believe in place of the true ones."""
    accepted = controller_options(name)
    check_names(f"option of {name}", options, accepted)
    if (options.pop("feedback", None), options.pop("model", None)) != (None, None):
        raise InputError(f"with feedback or model, {name} has no exact costs: use evaluate")
    if "horizon" in accepted and options.setdefault("horizon", time_limit) is None:
        raise InputError(f"{name} needs a time limit: give horizon, or the env max_episode_steps")
    task = assumed(task, assume := options.pop("assume", None))
    controller = CONTROLLERS[name](task.without_sensor, **options)
    if task.sensor and controller.runs_on(task).sensor:
        controller = Estimated(task, controller)
    controller.is_plain_vci = name == "vci" and not (options or assume)
    return controller


def assumed(task: Task, assume: Any) -> Task:
    if not assume:
        return task
    if not isinstance(assume, Mapping):
        raise InputError('assume must be a dict of env keywords, such as {"network": "B"}')
    other_form = with_other_dynamics if isinstance(task.plant, NonlinearPlant) else with_other_plant
    model = task.with_settings(other_form(task.origin[1] if task.origin else {}, assume))
    if task.sensor is None and model.sensor and assume.keys().isdisjoint({"C"}):
        model = model.without_sensor
    if model.interface != task.interface:
        raise InputError(
            "assume may change the plant, noise, costs and network, but not the sizes, the input "
            "limit, acknowledge, C, when_empty or its reach: these give observations and actions "
            "their meaning"
        )
    return model
