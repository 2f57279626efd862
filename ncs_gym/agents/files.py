"""Opens the files of Stable-Baselines3 and of torch. Unlike a trained folder, they can run code."""

import inspect
import zipfile
from pathlib import Path
from typing import Any

from ncs_gym.checks import InputError, require

ENDINGS = (".zip", ".pt", ".pth")


def load_agent_file(path: Path) -> Any:
    is_zip = path.suffix.lower() == ".zip"
    require(f"opening {path.name}", "stable_baselines3" if is_zip else "torch")
    try:
        return _load_sb3(path) if is_zip else _load_module(path)
    except InputError:
        raise
    except Exception as error:  # unpickling can raise anything
        made_by = "model.save()" if is_zip else "torch.save(module) or torch.jit.save"
        raise InputError(
            f"cannot open {path} ({error!r}): it must come from {made_by}, and the classes that "
            "it names must be importable. Or load it yourself, in a module:factory"
        ) from error


def _load_sb3(path: Path) -> Any:
    """The policy alone, which serves every algorithm: a zip does not name its own."""
    from stable_baselines3.common.save_util import load_from_zip_file

    unused = dict.fromkeys(["lr_schedule", "learning_rate", "clip_range", "clip_range_vf"])
    loaded: Any = load_from_zip_file(path, custom_objects=unused, device="cpu")
    data, parameters, _ = loaded
    offered = {"lr_schedule": lambda _: 0.0, "use_sde": data.get("use_sde", False)}
    taken = inspect.signature(data["policy_class"]).parameters
    keywords = {key: value for key, value in offered.items() if key in taken}
    policy = data["policy_class"](
        data["observation_space"], data["action_space"], **keywords | data["policy_kwargs"]
    )
    policy.load_state_dict(parameters["policy"])
    # These tell whether it was trained under VecNormalize.
    for name in ("_last_obs", "_last_original_obs", "buffer_size"):
        setattr(policy, name, data.get(name))
    return policy


def _load_module(path: Path) -> Any:
    import torch

    scripted = False
    if zipfile.is_zipfile(path):  # older files are bare pickles
        with zipfile.ZipFile(path) as archive:
            scripted = any(name.endswith("/constants.pkl") for name in archive.namelist())
    module = (
        torch.jit.load(path, "cpu") if scripted else torch.load(path, "cpu", weights_only=False)
    )
    if not isinstance(module, torch.nn.Module):
        raise InputError(
            f"{path} holds a {type(module).__name__}, not a whole module: build the module and "
            "load these weights in a module:factory"
        )
    return module
