"""A trained folder: `policy.json`, and the files that it names with their checksums.

Those files are written first, under names of their own, and `policy.json` last. So whenever a save
is cut short, the folder still holds a whole policy.
"""

import dataclasses
import hashlib
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ncs_gym import storage
from ncs_gym.agents.actor import Actor
from ncs_gym.agents.curve import CurvePoint, LearningCurve
from ncs_gym.checks import Array, FilePath, InputError, Settings
from ncs_gym.controllers import LinearPolicy
from ncs_gym.loop.task import Task
from ncs_gym.networks.settings import measured_in, with_each_measured
from ncs_gym.policies.protocol import check_observation
from ncs_gym.traces import Trace
from ncs_gym.traces.archive import pack_traces, unpack_traces

MANIFEST = "policy.json"
_SUFFIX_OF_ROLE = {"weights": ".npz", "checkpoint": ".pt", "traces": ".npz"}
PART_NAME = re.compile(r"(weights|checkpoint|traces)-[0-9a-f]{12}\.(npz|pt)")
_PROBE = 2.0**-12  # an observation too small to be clipped


@dataclass(frozen=True)
class Training(LearningCurve):
    """How a policy was trained, and how far. Its folder holds the policy of the `best` point."""

    settings: dict[str, Any]
    settings_are_complete: bool
    """False if a setting was a Python object, of which only a description is stored."""
    max_episode_steps: int
    interface: dict[str, Any]
    observation_size: int
    budget: int
    seconds: float
    """The CPU time of the training."""
    versions: dict[str, str]
    trace_sha256: dict[str, str] = storage.added(dict)
    """The checksum of each measured network, by its keyword. Format 1 knew only their paths."""

    def same_env(self, other: "Training") -> bool:
        if self.env != other.env:
            return False
        if not (self.trace_sha256 and other.trace_sha256):
            return self.settings == other.settings
        same_traces = self.trace_sha256 == other.trace_sha256
        return same_traces and without_paths(self.settings) == without_paths(other.settings)

    @property
    def best(self) -> CurvePoint:
        points = self.curve
        second_half = [point for point in points if 2 * point.steps >= self.budget]
        # These learners begin with a short horizon, and may then owe a low cost to the end.
        if second_half and self.recipe["algorithm"] in ("APG", "PacketPPO"):
            points = second_half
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
        fields["curve"] = curve
        return cls(**fields)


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

    def home(self, changes: Settings | None = None) -> tuple[str, dict[str, Any]]:
        """The id and the settings of the env that it was trained on, with these `changes`."""
        changes = dict(changes or {})
        if not self.training.settings_are_complete:
            raise InputError(
                "a policy was trained on an env with a Python object among its settings, "
                "which its folder cannot hold: pass that env"
            )
        dynamics = self.training.settings.get("dynamics")
        if isinstance(dynamics, str) and "dynamics" not in changes:
            raise InputError(
                f"a policy was trained on the dynamics {dynamics!r}, and a folder imports no code "
                "by itself. If you trust that module, name it: --set dynamics=MODULE:FUNCTION"
            )
        settings = with_each_measured(
            self.training.settings,
            lambda name, setting: {**setting, "trace": self.traces.get(name, setting["trace"])},
        )
        # A module before the colon would be imported, and a folder runs no code.
        _, _, env_id = self.training.env.rpartition(":")
        return env_id, settings | changes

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
        if not self.actor.linear or task.observation_size > task.augmented_size:
            raise InputError(
                "exact costs need a fixed linear gain, and this trained policy is not one: "
                "use evaluate"
            )
        size = task.observation_size
        # A small step along each axis, and then the origin.
        probes = _PROBE * np.eye(size + 1, size)
        actions, _ = self.predict(probes)
        actions = actions.astype(np.float64)
        offset = actions[-1]
        gain = (actions[:-1] - offset).T / _PROBE
        return LinearPolicy(task, gain, offset)

    def save(self, folder: Path, checkpoint: bytes | None = None) -> None:
        parts = {"weights": self.actor.to_bytes()}
        if checkpoint:
            parts["checkpoint"] = checkpoint
        if self.traces:
            parts["traces"] = pack_traces(self.traces)
        digests = {role: _digest(content) for role, content in parts.items()}
        paths = {role: _part_path(folder, role, digest) for role, digest in digests.items()}

        folder.mkdir(parents=True, exist_ok=True)
        for role, content in parts.items():
            storage.write_atomically(paths[role], content)
        storage.write_record(folder / MANIFEST, {**self.training.to_dict(), "sha256": digests})
        # Only now are the parts of an earlier save of no more use.
        for path in folder.iterdir():
            if PART_NAME.fullmatch(path.name) and path not in paths.values():
                path.unlink()

    @classmethod
    def load(cls, folder: FilePath) -> "TrainedPolicy":
        """Open a trained folder. Nothing in it is unpickled or run."""
        folder = Path(folder)
        manifest = _read_manifest(folder)
        weights = _read_part(folder, manifest, "weights")
        traces = _read_part(folder, manifest, "traces") if manifest.get("trace_sha256") else b""
        try:
            training = Training.from_dict(manifest)
            measured = measured_in(training.settings)
            paths = {name: measured[name]["trace"] for name in training.trace_sha256}
            policy = cls(Actor.from_bytes(weights), training, unpack_traces(traces, paths))
            policy._check_shapes()
        except (LookupError, TypeError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise damaged(folder, f"{MANIFEST} and the weights do not fit: {error}") from None
        return policy

    def _check_shapes(self) -> None:
        interface = self.training.interface
        packet_size = interface["sequence_length"] * len(interface["max_input"])
        batch = 2
        actions, _ = self.predict(np.zeros((batch, self.training.observation_size), np.float32))
        if actions.shape != (batch, packet_size) or not np.isfinite(actions).all():
            raise ValueError(f"they give no finite actions of {packet_size} numbers")


def without_paths(settings: Settings) -> dict[str, Any]:
    """The settings without the traces' paths, as a measured network is known by its content."""
    return with_each_measured(settings, lambda _, setting: {**setting, "trace": None})


def read_checkpoint(folder: Path) -> bytes:
    return _read_part(folder, _read_manifest(folder), "checkpoint")


def _read_part(folder: Path, manifest: dict[str, Any], role: str) -> bytes:
    digests = manifest.get("sha256")
    digest = digests.get(role) if isinstance(digests, dict) else None
    if not (isinstance(digest, str) and digest.isalnum()):
        raise damaged(folder, f"{MANIFEST} names no {role}")
    path = _part_path(folder, role, digest)
    if not path.is_file():
        raise damaged(folder, f"{path.name} is missing")
    content = storage.read_bytes(path)
    if _digest(content) != digest:
        raise damaged(folder, f"{path.name} does not match its checksum")
    return content


def _read_manifest(folder: Path) -> dict[str, Any]:
    if not (folder / MANIFEST).is_file():
        raise InputError(
            f"{folder} is not a trained folder, as it has no {MANIFEST}: "
            "name a folder that ncs-gym train wrote, a .zip, a .pt, or an RL Zoo run that has its "
            "final .zip. Open any other agent yourself, in a module:factory"
        )
    return storage.read_record(folder / MANIFEST, "policy")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _part_path(folder: Path, role: str, digest: str) -> Path:
    return folder / f"{role}-{digest[:12]}{_SUFFIX_OF_ROLE[role]}"


def damaged(folder: Path, cause: str) -> InputError:
    return InputError(f"{folder} is damaged ({cause}): restore it, or train anew")
