"""A trained folder: `policy.json`, and the files that it names with their checksums.

Those files are written first, under names of their own, and `policy.json` last. So whenever a save
is cut short, the folder still holds a whole policy.
"""

import dataclasses
import hashlib
import os
import re
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ncs_gym import storage
from ncs_gym.agents.actor import Actor
from ncs_gym.agents.curve import CurvePoint, LearningCurve
from ncs_gym.checks import Array, InputError
from ncs_gym.controllers import LinearPolicy
from ncs_gym.loop.task import Task
from ncs_gym.networks.settings import is_measured
from ncs_gym.policies.protocol import check_observation
from ncs_gym.traces import Trace
from ncs_gym.traces.archive import pack_traces, unpack_traces

MANIFEST = "policy.json"
_ENDINGS = {"weights": ".npz", "checkpoint": ".pt", "traces": ".npz"}
PART_NAME = re.compile(r"(weights|checkpoint|traces)-[0-9a-f]{12}\.(npz|pt)")
_PROBE = 2.0**-12  # an observation too small to be clipped


@dataclass(frozen=True)
class Training(LearningCurve):
    """How a policy was trained, and how far that has come. The folder holds the `best` point's."""

    settings: dict[str, Any]
    settings_are_complete: bool
    """False if a setting was a Python object, of which only a description is stored."""
    max_episode_steps: int
    interface: dict[str, Any]
    observation_size: int
    budget: int
    seconds: float
    """Of CPU time."""
    versions: dict[str, str]
    trace_sha256: dict[str, str] = storage.added(dict)
    """Of each measured network, by its keyword. Format 1 knew only their paths."""

    def same_env(self, other: "Training") -> bool:
        if self.trace_sha256 and other.trace_sha256:
            same = without_paths(self.settings) == without_paths(other.settings)
            return same and (self.env, self.trace_sha256) == (other.env, other.trace_sha256)
        return (self.env, self.settings) == (other.env, other.settings)

    @property
    def best(self) -> CurvePoint:
        """APG's early policies know only short episodes, and may owe a low cost to their end."""
        late = [point for point in self.curve if 2 * point.steps >= self.budget]
        points = late if late and self.recipe["algorithm"] == "APG" else self.curve
        return min(points, key=lambda point: point.cost)

    @property
    def finished(self) -> bool:
        return self.curve[-1].steps >= self.budget

    def to_dict(self) -> dict[str, Any]:
        return storage.record("policy", **dataclasses.asdict(self))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Training":
        fields = storage.typed_fields(cls, data)
        curve = [CurvePoint(**storage.typed_fields(CurvePoint, point)) for point in data["curve"]]
        if not curve:
            raise ValueError("the curve is empty")
        return cls(**{**fields, "curve": curve})


@dataclass(frozen=True)
class TrainedPolicy:
    """What `train` returns, and what a trained folder holds. It acts with NumPy alone.

    Its `predict` takes the plain env's observations, as the recipe's wrappers are inside it.

    Attributes:
        actor: The network, with its wrappers and normalisation.
        training: How it was trained: the env, settings, recipe, seed and learning curve.
        traces: The measured networks that it was trained on, by their keywords.

    Examples:
        >>> _ = ncs_gym.train("ars-residual", "run", steps=10_000)
        >>> ncs_gym.make_policy("run").predict(np.zeros(59))[0].shape
        (11,)
    """

    actor: Actor
    training: Training
    traces: dict[str, Trace] = dataclasses.field(default_factory=dict, repr=False)

    def home(self, changes: Mapping[str, Any] | None = None) -> tuple[str, dict[str, Any]]:
        """The id and the settings of the env that it was trained on, with these `changes`."""
        stored = self.training.settings.get("dynamics")
        if (
            isinstance(stored, str)
            and self.training.settings_are_complete
            and "dynamics" not in (changes or {})
        ):
            raise InputError(
                f"a policy was trained on the dynamics {stored!r}, and a folder imports no code by "
                "itself. If you trust that module, name it: --set dynamics=MODULE:FUNCTION"
            )
        if not self.training.settings_are_complete:
            raise InputError(
                "a policy was trained on an env with a Python object among its settings, "
                "which its folder cannot hold: pass that env"
            )
        settings = dict(self.training.settings)
        for name, trace in self.traces.items():
            settings[name] = {**settings[name], "trace": trace}
        # A module before the colon would be imported, and a folder runs no code.
        return self.training.env.rpartition(":")[2], settings | dict(changes or {})

    def predict(
        self,
        observation: Array,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        observation = check_observation(observation, self.training.observation_size)
        return self.actor.predict(observation, state, episode_start)

    def as_linear(self, task: Task) -> LinearPolicy:
        """The same policy as a gain on ψ, which the theory can cost."""
        if not self.actor.linear or task.acknowledge:
            raise InputError(
                "exact costs need a fixed linear gain, and this trained policy is not one: "
                "use evaluate"
            )
        size = task.observation_size
        actions = self.predict(_PROBE * np.eye(size + 1, size))[0].astype(np.float64)
        return LinearPolicy(task, (actions[:-1] - actions[-1]).T / _PROBE, actions[-1])

    def save(self, folder: Path, checkpoint: bytes | None = None) -> None:
        contents = {"weights": self.actor.to_bytes(), "checkpoint": checkpoint}
        contents["traces"] = pack_traces(self.traces) if self.traces else None
        digests = {role: _digest(content) for role, content in contents.items() if content}
        folder.mkdir(parents=True, exist_ok=True)
        for role, digest in digests.items():
            storage.write_atomically(_path(folder, role, digest), contents[role] or b"")
        manifest = {**self.training.to_dict(), "sha256": digests}
        storage.write_record(folder / MANIFEST, manifest)
        current = {_path(folder, role, digest) for role, digest in digests.items()}
        for path in folder.iterdir():
            if PART_NAME.fullmatch(path.name) and path not in current:
                path.unlink()

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "TrainedPolicy":
        """Open a trained folder. Nothing in it is unpickled or run."""
        folder = Path(folder)
        manifest = _manifest(folder)
        weights = _read_part(folder, manifest, "weights")
        traces = _read_part(folder, manifest, "traces") if manifest.get("trace_sha256") else b""
        try:
            training = Training.from_dict(manifest)
            paths = {name: training.settings[name]["trace"] for name in training.trace_sha256}
            policy = cls(Actor.from_bytes(weights), training, unpack_traces(traces, paths))
            policy._check_shapes()
        except (LookupError, TypeError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise damaged(folder, f"{MANIFEST} and the weights do not fit: {error}") from None
        return policy

    def _check_shapes(self) -> None:
        interface = self.training.interface
        wanted = (2, interface["sequence_length"] * len(interface["max_input"]))
        actions = self.predict(np.zeros((2, self.training.observation_size), np.float32))[0]
        if actions.shape != wanted or not np.isfinite(actions).all():
            raise ValueError(f"they give no finite actions of {wanted[1]} numbers")


def without_paths(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A measured network is known by its content, wherever its file lies."""
    return {
        name: {**value, "trace": None} if is_measured(value) else value
        for name, value in settings.items()
    }


def read_checkpoint(folder: Path) -> bytes:
    return _read_part(folder, _manifest(folder), "checkpoint")


def _read_part(folder: Path, manifest: dict[str, Any], role: str) -> bytes:
    digests = manifest.get("sha256")
    digest = digests.get(role) if isinstance(digests, dict) else None
    if not (isinstance(digest, str) and digest.isalnum()):
        raise damaged(folder, f"{MANIFEST} names no {role}")
    path = _path(folder, role, digest)
    if not path.is_file():
        raise damaged(folder, f"{path.name} is missing")
    content = storage.read_bytes(path)
    if _digest(content) != digest:
        raise damaged(folder, f"{path.name} does not match its checksum")
    return content


def _manifest(folder: Path) -> dict[str, Any]:
    if not (folder / MANIFEST).is_file():
        raise InputError(
            f"{folder} is not a trained folder, as it has no {MANIFEST}: "
            "name a folder that ncs-gym train wrote"
        )
    return storage.read_record(folder / MANIFEST, "policy")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _path(folder: Path, role: str, digest: str) -> Path:
    return folder / f"{role}-{digest[:12]}{_ENDINGS[role]}"


def damaged(folder: Path, cause: str) -> InputError:
    return InputError(f"{folder} is damaged ({cause}): restore it, or train anew")
