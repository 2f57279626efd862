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

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def _as_dict(
    context: click.Context, flag: click.Parameter, pairs: tuple[str, ...]
) -> dict[str, object]:
    values = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not (key and equals):
            raise InputError(f"{flag.opts[0]} takes KEY=VALUE, such as network=B; got {pair!r}")
        if flag.name == "ways" and key.strip() in values:
            raise InputError(f"two ways are called {key!r}: give each its own name")
        values[key.strip()] = parse_value(f"{flag.opts[0]} {key}", text.strip())
    return values


def parse_value(name: str, text: str) -> Any:
    """The text as JSON, a number, True, False or None, or else as is. An error quotes `name`."""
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


def pairs(flag: str, name: str, *, help: str) -> Decorator:
    """A flag that may be repeated. The command gets a dict, in its parameter `name`."""
    return click.option(
        flag, name, multiple=True, metavar="KEY=VALUE", callback=_as_dict, help=help
    )


def output_file(
    flag: str, endings: tuple[str, ...], *, help: str, needs: tuple[str, ...] = ()
) -> Decorator:
    """A flag for a file to write. The path and the modules it `needs` are checked up front."""

    def check(context: click.Context, parameter: click.Parameter, path: str | None) -> Path | None:
        if path is None:
            return None
        require(flag, *needs)
        return storage.check_writable(path, endings)

    return click.option(
        flag, metavar="FILE", callback=check, help=f"{help} ({', '.join(endings)})."
    )


def plot(subject: str) -> Decorator:
    return output_file("--plot", storage.PICTURES, help=f"Draw {subject}", needs=("matplotlib",))


def policies(*default: str) -> Decorator:
    return click.argument(
        "policies",
        nargs=-1,
        required=not default,
        metavar="[POLICY]..." if default else "POLICY...",
        callback=lambda context, parameter, names: names or default,
    )


def episodes(default: int, help: str = "Episodes for each policy.") -> Decorator:
    return click.option("--episodes", default=default, show_default=True, help=help)


def seed(help: str = "Fixes the delays and the noise.") -> Decorator:
    return click.option("--seed", default=0, show_default=True, help=help)


def saved_wrappers(command: Callable[..., Any]) -> Callable[..., Any]:
    vecnormalize = click.option(
        "--vecnormalize",
        metavar="FILE",
        callback=lambda context, parameter, text: False if text == "none" else text,
        help="The statistics of a .zip's VecNormalize, or none.  [default: from its RL Zoo folder]",
    )
    frame_stack = click.option(
        "--frame-stack", type=int, metavar="N", help="The frames of a .zip's VecFrameStack."
    )
    return vecnormalize(frame_stack(command))


env = click.option("--env", metavar="ID", default=DEFAULT_ENV, show_default=True, help="The env.")
policies_env = click.option(
    "--env", metavar="ID", help=f"The env.  [default: a trained folder's own, or {DEFAULT_ENV}]"
)
settings = pairs(
    "--set", "settings", help="A keyword of the env; the value is JSON or a bare word."
)
controller_options = pairs(
    "--option",
    "options",
    help="For the controllers: gain, tau_max, horizon, plan_length, assume, feedback or model.",
)
cluster = click.option(
    "--cluster", metavar="KIND:ADDRESS", help="Run on dask:ADDRESS or ray:ADDRESS."
)
save_results = output_file("--out", (".json", ".csv"), help="Also save the results")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON in place of a table.")
