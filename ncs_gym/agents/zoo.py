"""Finds the files that RL Zoo keeps with an agent.

A run's folder holds ENV.zip, perhaps best_model.zip and checkpoints, and a folder ENV with the
settings and the statistics. In a copy from the Hugging Face Hub they all lie side by side.
"""

import re
from pathlib import Path

_STATISTICS = ("vecnormalize.pkl", "vec_normalize.pkl")
_SETTINGS = "config.yml"
_EARLIER_MODEL = re.compile(r"best_model|rl_model_\d+_steps")


def final_model_in(folder: Path) -> Path | None:
    """The final model's .zip, or None if the folder is not that of a run."""
    models = [path for path in folder.glob("*.zip") if _holds_records(path.with_suffix(""))]
    return models[0] if len(models) == 1 else None


def statistics_of(model: Path) -> Path | None:
    folder = _records_of(model)
    candidates = [folder / name for name in _STATISTICS] if folder else []
    return next(filter(Path.is_file, candidates), None)


def has_setting(model: Path, name: str) -> bool:
    # The file is not parsed: it may name any class, and only Zoo's unsafe loader opens that.
    folder = _records_of(model)
    if folder is None or not (folder / _SETTINGS).is_file():
        return False
    text = (folder / _SETTINGS).read_text(errors="replace")
    return re.search(rf"^[ -]*{name}\b", text, re.MULTILINE) is not None


def _records_of(model: Path) -> Path | None:
    if _holds_records(model.with_suffix("")):
        return model.with_suffix("")
    if _EARLIER_MODEL.fullmatch(model.stem):
        folders = list(filter(_holds_records, model.parent.glob("*/")))
        return folders[0] if len(folders) == 1 else None
    is_from_the_hub = all(model.with_name(name).is_file() for name in (_SETTINGS, "args.yml"))
    return model.parent if is_from_the_hub else None


def _holds_records(folder: Path) -> bool:
    return any((folder / name).is_file() for name in (*_STATISTICS, _SETTINGS))
