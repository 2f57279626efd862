"""Turns the `network` keyword into a network model."""

import math
import numbers
import re
import reprlib
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any, Protocol, TypeAlias, TypeGuard

import numpy as np

from ncs_gym.checks import (
    Array,
    InputError,
    as_array,
    as_flag,
    as_integer,
    as_number,
    as_probabilities,
    check_names,
    keywords_of,
    unknown,
)
from ncs_gym.networks.models import (
    CheckedNetwork,
    IndependentNetwork,
    MarkovNetwork,
    Network,
    ReplayNetwork,
)
from ncs_gym.traces import MAX_DELAY, Trace, read_trace

MAX_MARKOV_STATES = 32
_TIME = re.compile(r"(?P<number>\d{1,9}\.?\d*|\.\d+) ?(?P<unit>m?s)")
_PAPER_CUT = 18
_PAPER_WEIGHTS = {
    "A": [5**delay / math.factorial(delay) for delay in range(_PAPER_CUT + 1)],  # Poisson(5)
    "B": [max(delay - 2, 0) / 2**delay for delay in range(_PAPER_CUT + 1)],  # 3 + NegBin(2, ½)
}


class DelayDistribution(Protocol):
    """A discrete `scipy.stats` law with its parameters, such as `poisson(5)`."""

    def pmf(self, steps: Any, /) -> Any: ...

    def cdf(self, steps: Any, /) -> Any: ...


NetworkLike: TypeAlias = (
    int
    | np.integer
    | str
    | Sequence[float]
    | Array
    | Mapping[str, Any]
    | DelayDistribution
    | Network
)
"""What the keywords `network` and `sensor_network` take.

- A whole number: every packet is so many steps late.
- A time, such as "60ms".
- "A" or "B": a network of the paper.
- A list of the probabilities of the delays 0, 1, 2, …, or a discrete `scipy.stats` law.
- A dict with "delays" and "loss", with "transitions" and "states", or with "trace".
- Your own `Network`.
"""


def make_network(setting: NetworkLike, dt: float | None = None) -> Network:
    """The model for a delay, name, list, `scipy.stats` law, dict or `Network`. Times need `dt`."""
    if isinstance(setting, Network):
        return CheckedNetwork(setting)
    if is_measured(setting):
        return _measured(setting, dt)
    if isinstance(setting, Mapping) and ("transitions" in setting or "states" in setting):
        return _markov(setting, dt)
    law = _lossy_law(setting, dt)
    arriving = (
        1 - as_number("loss", setting.get("loss", 0.0)) if isinstance(setting, Mapping) else 1
    )
    return IndependentNetwork(law, max(arriving - law.sum(), 0.0))


def _lossy_law(setting: Any, dt: float | None) -> Array:
    if not isinstance(setting, Mapping):
        return _law(setting, dt)
    check_names("network key", setting, ["delays", "loss", "transitions", "states", "trace"])
    check_names("key for a delay law", setting, ["delays", "loss"])
    loss = as_number("loss", setting.get("loss", 0.0), high=1)
    delays = setting.get("delays", "A")
    if loss == 1 and isinstance(delays, list) and not delays:
        return np.zeros(1)
    return _law(delays, dt) * (1 - loss)


def _law(setting: Any, dt: float | None) -> Array:
    if isinstance(setting, str) and (time := _TIME.fullmatch(setting)):
        if dt is None:
            raise InputError(f"a delay of {setting} needs dt, the seconds of one step: give dt=")
        seconds = float(time["number"]) / (1000 if time["unit"] == "ms" else 1)
        setting = math.ceil(seconds / dt - 1e-9)  # a packet acts once it has arrived
    if isinstance(setting, numbers.Integral):
        return np.append(np.zeros(as_integer("a constant delay", setting, 0, MAX_DELAY)), 1.0)
    if isinstance(setting, str):
        if setting not in _PAPER_WEIGHTS:
            hint = 'Or pass a delay such as 3 or "60ms", or a measured network as {"trace": path}'
            raise InputError(f"{unknown('network', setting, _PAPER_WEIGHTS)}. {hint}")
        weights = np.array(_PAPER_WEIGHTS[setting])
        return weights / weights.sum()
    if hasattr(setting, "cdf"):
        return _scipy_law(setting)
    if not isinstance(setting, list | tuple | np.ndarray):
        raise InputError(
            'network must be a whole number of steps, a time such as "60ms", "A", "B", a list of '
            "probabilities, a dict, a discrete scipy.stats "
            f"law or an object with delay_law, start and step; got {reprlib.repr(setting)}"
        )
    law = as_probabilities("the network's delay probabilities", setting)
    as_integer("the network's longest delay", len(law) - 1, 0, MAX_DELAY)
    return law


def _scipy_law(law: Any) -> Array:
    steps = np.arange(MAX_DELAY + 1)
    try:
        pmf, below_zero, total = law.pmf(steps), law.cdf(-1e-9), law.cdf(MAX_DELAY)
    except (AttributeError, TypeError):
        raise InputError(
            "a scipy.stats network must be discrete and have its parameters, such as poisson(5)"
        ) from None
    pmf = as_probabilities("the scipy.stats law's probabilities", pmf, complete=False)
    if below_zero > 0 or abs(pmf.sum() - total) > 1e-9:
        raise InputError("a scipy.stats network must be discrete, on the whole steps 0, 1, 2, …")
    # What lies past MAX_DELAY counts as lost. A tail below 1e-12 is folded into the rest.
    pmf = pmf[: max(1, np.count_nonzero(np.cumsum(pmf[::-1]) > 1e-12))]
    return pmf * (total / pmf.sum()) if pmf.any() else pmf


def _markov(setting: Mapping[str, Any], dt: float | None) -> MarkovNetwork:
    check_names("key for a Markov network", setting, ["transitions", "states"])
    if "transitions" not in setting or not isinstance(setting.get("states"), list | tuple):
        raise InputError('a Markov network needs "transitions" (a matrix) and "states" (a list)')
    count = as_integer("the number of network states", len(setting["states"]), 1, MAX_MARKOV_STATES)
    rows = as_array("transitions", setting["transitions"], (count, count))
    transitions = [as_probabilities(f"row {i} of transitions", row) for i, row in enumerate(rows)]
    return MarkovNetwork(
        np.array(transitions), [_lossy_law(state, dt) for state in setting["states"]]
    )


def as_json_data(setting: Any) -> Any:
    """The same setting with lists for arrays and `scipy.stats` laws, as Gymnasium's specs need."""
    if isinstance(setting, np.ndarray | np.generic):
        return setting.tolist()
    if isinstance(setting, PurePath):
        return str(setting)
    if type(setting) is dict:
        return {key: as_json_data(value) for key, value in setting.items()}
    if type(setting) in (list, tuple):
        return type(setting)(map(as_json_data, setting))
    if hasattr(setting, "pmf") and abs((law := _scipy_law(setting)).sum() - 1) < 1e-12:
        return law.tolist()
    return setting


def is_measured(setting: object) -> TypeGuard[Mapping[str, Any]]:
    return isinstance(setting, Mapping) and "trace" in setting


def is_in_time(setting: Any) -> bool:
    """Whether `dt` decides how many steps its delays are."""
    if isinstance(setting, Mapping | list | tuple) and not is_measured(setting):
        return any(map(is_in_time, setting.values() if isinstance(setting, Mapping) else setting))
    return is_measured(setting) or (isinstance(setting, str) and bool(_TIME.fullmatch(setting)))


def with_trace_read(setting: Any) -> Any:
    if not is_measured(setting):
        return setting
    trace, one_way = read_measured(setting)
    # A trained folder keeps only the latencies, and must still know their direction.
    return {**setting, "trace": trace, **({"one_way": True} if one_way else {})}


def read_measured(setting: Mapping[str, Any]) -> tuple[Trace, bool]:
    """The trace that {"trace": path, …} names, and whether its latencies are one-way."""
    reading = keywords_of(read_trace)
    check_names("key for a measured network", setting, ["trace", "replay", "one_way", *reading])
    trace = read_trace(setting["trace"], **{k: v for k, v in setting.items() if k in reading})
    return trace, as_flag("one_way", setting.get("one_way", trace.one_way))


def _measured(setting: Mapping[str, Any], dt: float | None) -> Network:
    if dt is None:
        raise InputError("a measured network needs dt, the length of a step in seconds: give dt=")
    trace, one_way = read_measured(setting)
    beyond = max(1 - trace.loss - trace.delay_law(dt, one_way).sum(), 0.0)
    replay = setting.get("replay", trace.ordered)
    per_packet = isinstance(replay, str) and replay == "per_packet"
    if not (per_packet or as_flag('replay, unless it is "per_packet",', replay)):
        return IndependentNetwork(trace.delay_law(dt, one_way), beyond)
    if not trace.ordered:
        raise InputError('a histogram has no order to replay: leave out "replay"')
    return ReplayNetwork(trace.delay_steps(dt, one_way), beyond, per_packet)


def trace_digests(measured: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """The checksum of each measured network, by its keyword."""
    return {name: setting["trace"].sha256 for name, setting in measured.items()}
