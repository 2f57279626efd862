"""A trained folder: `policy.json`, and the files that it names with their checksums.

Those files are written first, under names of their own, and `policy.json` last. So whenever a save
is cut short, the folder still holds a whole policy.
"""

import dataclasses
import hashlib
import os
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ncs_gym import storage
from ncs_gym.checks import Array, InputError
from ncs_gym.controllers import LinearPolicy
from ncs_gym.controllers.base import check_observation
from ncs_gym.learning.actor import Actor
from ncs_gym.learning.curve import CurvePoint, LearningCurve
from ncs_gym.system.task import Task

MANIFEST = "policy.json"
_ENDINGS = {"weights": ".npz", "checkpoint": ".pt"}
_PART_NAME = re.compile(r"(weights|checkpoint)-[0-9a-f]{12}\.(npz|pt)")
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
    """Acts in the plain env, through Stable-Baselines3's `predict` protocol."""

    actor: Actor
    training: Training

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
                "exact costs need a fixed linear gain on ψ, and this trained policy is none: "
                "use evaluate"
            )
        size = task.observation_size
        actions = self.predict(_PROBE * np.eye(size + 1, size))[0].astype(np.float64)
        return LinearPolicy(task, (actions[:-1] - actions[-1]).T / _PROBE, actions[-1])

    def save(self, folder: Path, checkpoint: bytes | None = None) -> None:
        contents = {"weights": self.actor.to_bytes(), "checkpoint": checkpoint}
        digests = {role: _digest(content) for role, content in contents.items() if content}
        folder.mkdir(parents=True, exist_ok=True)
        for role, digest in digests.items():
            storage.write_atomically(_path(folder, role, digest), contents[role] or b"")
        manifest = {**self.training.to_dict(), "sha256": digests}
        storage.write_record(folder / MANIFEST, manifest)
        current = {_path(folder, role, digest) for role, digest in digests.items()}
        for path in folder.iterdir():
            if _PART_NAME.fullmatch(path.name) and path not in current:
                path.unlink()

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "TrainedPolicy":
        """Open a trained folder. Nothing in it is unpickled or run."""
        folder = Path(folder)
        manifest = _manifest(folder)
        weights = _read_part(folder, manifest, "weights")
        try:
            return cls(Actor.from_bytes(weights), Training.from_dict(manifest))
        except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise _damaged(folder, f"{MANIFEST} or the weights are incomplete: {error}") from None


def read_checkpoint(folder: Path) -> bytes:
    return _read_part(folder, _manifest(folder), "checkpoint")


def _read_part(folder: Path, manifest: dict[str, Any], role: str) -> bytes:
    digests = manifest.get("sha256")
    digest = digests.get(role) if isinstance(digests, dict) else None
    if not (isinstance(digest, str) and digest.isalnum()):
        raise _damaged(folder, f"{MANIFEST} names no {role}")
    path = _path(folder, role, digest)
    if not path.is_file():
        raise _damaged(folder, f"{path.name} is missing")
    content = storage.read_bytes(path)
    if _digest(content) != digest:
        raise _damaged(folder, f"{path.name} does not match its checksum")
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


def _damaged(folder: Path, cause: str) -> InputError:
    return InputError(f"{folder} is damaged ({cause}): restore it, or train anew")
