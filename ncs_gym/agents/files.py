"""Opens the files of Stable-Baselines3 and of torch. Unlike a trained folder, they can run code."""

import inspect
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ncs_gym.agents import zoo
from ncs_gym.checks import FilePath, InputError, require


def _load_sb3_policy(path: Path) -> object:
    """The zip's policy without its model, as a zip does not name its algorithm."""
    from stable_baselines3.common.save_util import load_from_zip_file

    # These are pickled functions, which another version of Python may fail to load.
    schedules = dict.fromkeys(["lr_schedule", "learning_rate", "clip_range", "clip_range_vf"])
    contents: tuple[Any, ...] = load_from_zip_file(path, custom_objects=schedules, device="cpu")
    attributes, parameters, _ = contents
    policy_class = attributes["policy_class"]
    offered = {"lr_schedule": lambda _: 0.0, "use_sde": attributes.get("use_sde", False)}
    accepted = inspect.signature(policy_class).parameters
    keywords = {name: value for name, value in offered.items() if name in accepted}
    keywords |= attributes["policy_kwargs"]
    policy = policy_class(attributes["observation_space"], attributes["action_space"], **keywords)
    policy.load_state_dict(parameters["policy"])
    # These tell whether it was trained under VecNormalize.
    for name in ("_last_obs", "_last_original_obs", "buffer_size"):
        setattr(policy, name, attributes.get(name))
    return policy


def _load_torch_module(path: Path) -> object:
    import torch

    if _is_torchscript(path):
        module = torch.jit.load(path, "cpu")
    else:
        module = torch.load(path, "cpu", weights_only=False)
    if not isinstance(module, torch.nn.Module):
        raise InputError(
            f"{path} holds a {type(module).__name__}, not a whole module: build the module and "
            "load these weights in a module:factory"
        )
    return module


def _is_torchscript(path: Path) -> bool:
    if not zipfile.is_zipfile(path):  # older files are bare pickles
        return False
    with zipfile.ZipFile(path) as archive:
        return any(name.endswith("/constants.pkl") for name in archive.namelist())


class FileKind(NamedTuple):
    load: Callable[[Path], object]
    """Opens a file as a function, a torch module or an object with `predict`."""
    needs: str
    """The module that `load` imports. `checks.require` must know its extra."""
    made_by: str
    """The call that writes such files, for the message about one that does not open."""


_TORCH = FileKind(_load_torch_module, "torch", "torch.save(module) or torch.jit.save")
FILE_KINDS = {
    ".zip": FileKind(_load_sb3_policy, "stable_baselines3", "model.save()"),
    ".pt": _TORCH,
    ".pth": _TORCH,
}


def is_agent_file(path: FilePath) -> bool:
    return Path(path).suffix.lower() in FILE_KINDS and os.path.isfile(path)


def sb3_file(agent: object) -> Path | None:
    """The Stable-Baselines3 .zip that `agent` names: a file, or an RL Zoo run's final model."""
    if not isinstance(agent, str | os.PathLike):
        return None
    path = Path(agent)
    if os.path.isdir(path):
        return zoo.final_model_in(path)
    return path if path.suffix.lower() == ".zip" and is_agent_file(path) else None


def load_agent_file(path: Path) -> object:
    kind = FILE_KINDS[path.suffix.lower()]
    require(f"opening {path.name}", kind.needs)
    try:
        return kind.load(path)
    except InputError:
        raise
    except Exception as error:  # unpickling can raise anything
        raise InputError(
            f"cannot open {path} ({error!r}): it may be damaged. It must come from {kind.made_by}, "
            "and the classes that it names must be importable. Or load it yourself, in a "
            "module:factory"
        ) from error
