"""Describes the public interface of whichever ncs-gym is imported, as plain data."""

import dataclasses
import importlib.util
import inspect
from pathlib import Path

import gymnasium as gym

import ncs_gym
from ncs_gym.cli.main import commands
from ncs_gym.controllers import CONTROLLERS
from ncs_gym.controllers.by_name import controller_options

MODULES = ["ncs_gym", "ncs_gym.theory", "ncs_gym.wrappers", "ncs_gym.evaluation.plots"]
NEEDS_TORCH = "ncs_gym.sb3"
if importlib.util.find_spec("stable_baselines3"):
    MODULES.append(NEEDS_TORCH)


def parameters(function):
    """name -> [position or None, default], with "required" where there is no default."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return {}
    described = {}
    for position, p in enumerate(listed):
        default = repr(p.default) if isinstance(p.default, int | float | str | None) else "other"
        if p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL):
            default = "required"
        described[p.name] = [position if p.kind <= p.POSITIONAL_OR_KEYWORD else None, default]
    return described


def members(name, thing):
    """The public attributes that this package gives a class or an instance."""
    kind = thing if isinstance(thing, type) else type(thing)
    owners = [owner for owner in kind.__mro__ if owner.__module__.startswith("ncs_gym")]
    names = {key for owner in owners for key in vars(owner)}
    names |= {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    names |= set() if thing is kind else set(vars(thing))
    for key in sorted(key for key in names if not key.startswith("_")):
        member = inspect.getattr_static(kind, key, None)
        method = inspect.isfunction(member) or isinstance(member, classmethod)
        yield f"{name}.{key}", parameters(getattr(kind, key)) if method else {}


def returned_objects(files):
    """What the public calls hand back. Their classes may move, but not lose a member."""
    env = gym.make("NetworkedPendulum-v0", sequence_length=5)
    analysis, trained = ncs_gym.analyze("vci", env), ncs_gym.make_policy(files / "trained")
    reproduction = ncs_gym.reproduce(2)
    with_sweeps = Path(__file__).parent / "df79b38"
    return {
        "task": env.unwrapped.task,
        "env": env.unwrapped,
        "vector env": gym.make_vec("NetworkedPendulum-v0", 1),
        "result": ncs_gym.evaluate("vci", env, 2)["vci"],
        "analysis": analysis,
        "exact result": analysis["vci"],
        "length sweep": analysis["vci"].packet_length,
        "length point": analysis["vci"].packet_length.points[0],
        "network report": ncs_gym.analyze_network(files / "trace.csv"),
        "trace": ncs_gym.read_trace(files / "trace.csv"),
        "reproduction": reproduction,
        "cell": reproduction.cells[0],
        "sweep row": ncs_gym.Sweep.load(with_sweeps / "sweep-linear.json").undelayed,
        "linear model": ncs_gym.load_model(with_sweeps / "linear.npz"),
        "neural model": ncs_gym.load_model(with_sweeps / "neural.npz"),
        "trained policy": trained,
        "training": trained.training,
        **{f"controller {name}": ncs_gym.make_policy(name, env) for name in CONTROLLERS},
    }


def describe(files):
    """name -> parameters, for every public name, keyword, option, command and flag."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for key in module.__all__:
            thing, name = getattr(module, key), f"{module.__name__}.{key}"
            found[name] = parameters(thing) if callable(thing) else {}
            found.update(members(name, thing) if isinstance(thing, type) else ())
    for name, thing in returned_objects(files).items():
        found.update(members(name, thing))
        if hasattr(thing, "to_dict"):
            found.update({f"{name}'s JSON key {key}": {} for key in thing.to_dict()})
    for spec in gym.registry.values():
        if str(spec.entry_point).startswith("ncs_gym."):
            found[f"{spec.id} at {spec.entry_point} and {spec.vector_entry_point}"] = {}
            found[f"{spec.id} with {spec.kwargs}, {spec.max_episode_steps} steps"] = {}
            found[spec.id] = parameters(gym.make(spec.id).unwrapped.builder)
    for name in CONTROLLERS:
        found.update({f"option {option} of {name}": {} for option in controller_options(name)})
    found.update({f"recipe {name}": {} for name in ncs_gym.RECIPES})
    for name, command in commands.commands.items():
        for flag in (flag for p in command.params for flag in [*p.opts, *p.secondary_opts]):
            found[f"ncs-gym {name} {flag}"] = {}
    return found


def breaks(released, current):
    """What a program written against `released` would miss in `current`."""
    for name, old in released.items():
        if name not in current:
            yield f"{name} is gone"
            continue
        for key, (position, default) in old.items():
            if key not in current[name]:
                yield f"{name} lost its parameter {key}"
            elif position not in (None, current[name][key][0]):
                yield f"{name} moved its parameter {key}"
            elif default not in ("required", "other", current[name][key][1]):
                yield f"{name} changed the default of {key}"
        for key, (_, default) in current[name].items():
            if key not in old and default == "required":
                yield f"{name} has the new required parameter {key}"
