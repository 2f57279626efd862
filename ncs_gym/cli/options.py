"""The flags that several commands share."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ncs_gym import storage
from ncs_gym.checks import InputError, require
from ncs_gym.envs.registry import DEFAULT_ENV

_PYTHON_WORDS = {"True": True, "False": False, "None": None}


def _as_dict(
    context: click.Context, flag: click.Parameter, pairs: tuple[str, ...]
) -> dict[str, Any]:
    values = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not (key and equals):
            raise InputError(f"{flag.opts[0]} takes KEY=VALUE, such as network=B; got {pair!r}")
        if flag.name == "ways" and key.strip() in values:
            raise InputError(f"two ways are called {key!r}: give each its own name")
        values[key.strip()] = parsed(f"{flag.opts[0]} {key}", text.strip())
    return values


def parsed(name: str, text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        if text.startswith(("{", "[")):
            raise InputError(
                f"{name} is not valid JSON ({error}): put double quotes around its keys and "
                "words, and single quotes around the whole"
            ) from None
    try:
        return float(text)  # such as .5, which JSON does not allow
    except ValueError:
        return _PYTHON_WORDS.get(text, text)


def pairs(flag: str, name: str, text: str) -> Callable[[Any], Any]:
    return click.option(
        flag, name, multiple=True, metavar="KEY=VALUE", callback=_as_dict, help=text
    )


def output_file(
    flag: str, endings: tuple[str, ...], text: str, *modules: str
) -> Callable[[Any], Any]:
    """A file to write, which is checked before the work begins."""

    def check(context: click.Context, parameter: click.Parameter, path: str | None) -> Path | None:
        if path is None:
            return None
        require(flag, *modules)
        return storage.check_writable(path, endings)

    return click.option(
        flag, metavar="FILE", callback=check, help=f"{text} ({', '.join(endings)})."
    )


def plot(subject: str) -> Callable[[Any], Any]:
    return output_file("--plot", storage.PICTURES, f"Draw {subject}", "matplotlib")


def policies(*default: str) -> Callable[[Any], Any]:
    return click.argument(
        "policies",
        nargs=-1,
        required=not default,
        metavar="[POLICY]..." if default else "POLICY...",
        callback=lambda context, parameter, given: given or default,
    )


def episodes(default: int, text: str = "Episodes for each policy.") -> Callable[[Any], Any]:
    return click.option("--episodes", default=default, show_default=True, help=text)


def seed(text: str = "Fixes the delays and the noise.") -> Callable[[Any], Any]:
    return click.option("--seed", default=0, show_default=True, help=text)


env = click.option("--env", metavar="ID", default=DEFAULT_ENV, show_default=True, help="The env.")
policies_env = click.option(
    "--env", metavar="ID", help=f"The env.  [default: a trained folder's own, or {DEFAULT_ENV}]"
)
settings = pairs("--set", "settings", "A keyword of the env; the value is JSON or a bare word.")
controller = pairs(
    "--option",
    "options",
    "For the controllers: gain, tau_max, horizon, plan_length, assume, feedback or model.",
)
cluster = click.option(
    "--cluster", metavar="KIND:ADDRESS", help="Run on dask:ADDRESS or ray:ADDRESS."
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON in place of a table.")
