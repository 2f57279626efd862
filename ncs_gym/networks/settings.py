"""Turns the `network` keyword into a network model."""

import math
import numbers
import re
import reprlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import PurePath
from typing import Any, Protocol, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from ncs_gym import wording
from ncs_gym.checks import (
    Array,
    InputError,
    Settings,
    as_array,
    as_flag,
    as_integer,
    as_number,
    as_probabilities,
    check_names,
    keywords_of,
    unknown,
)
from ncs_gym.networks.mixture import MixedNetwork
from ncs_gym.networks.models import (
    CheckedNetwork,
    IndependentNetwork,
    MarkovNetwork,
    Network,
    ReplayNetwork,
)
from ncs_gym.notes import Note, joined
from ncs_gym.reports.tables import counted
from ncs_gym.traces import MAX_DELAY, Trace, read_trace

MAX_MARKOV_STATES = 32
MAX_MEMBERS = 256
_TIME = re.compile(r"(?P<number>\d{1,9}\.?\d*|\.\d+) ?(?P<unit>m?s)")
_MUCH_LONGER = 1.2  # times a delay, once it is rounded up to whole steps
_NEGLIGIBLE = 1e-12  # a probability
_PAPER_CUT = 18  # the longest delay of the paper's networks
_PAPER_WEIGHTS = {
    "A": [5**delay / math.factorial(delay) for delay in range(_PAPER_CUT + 1)],  # Poisson(5)
    "B": [max(delay - 2, 0) / 2**delay for delay in range(_PAPER_CUT + 1)],  # 3 + NegBin(2, ½)
}


class DelayDistribution(Protocol):
    """A discrete `scipy.stats` law with its parameters, such as `poisson(5)`."""

    def pmf(self, steps: Array, /) -> ArrayLike: ...

    def cdf(self, steps: float, /) -> float: ...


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
- A dict with "one_of", a list or a range of these, of which each episode draws one; and "weights".
- Your own `Network`.
"""


def make_network(setting: NetworkLike, dt: float | None = None) -> Network:
    """The model for a delay, name, list, `scipy.stats` law, dict or `Network`. Times need `dt`."""
    if isinstance(setting, Network):
        return CheckedNetwork(setting)
    if is_mixed(setting):
        return _mixed_network(setting, dt)
    if is_measured(setting):
        return _measured_network(setting, dt)
    if isinstance(setting, Mapping) and ("transitions" in setting or "states" in setting):
        return _markov_network(setting, dt)
    return _independent_network(setting, dt)


def _independent_network(setting: object, dt: float | None) -> IndependentNetwork:
    law = _lossy_law(setting, dt)
    arriving = 1 - _loss(setting) if isinstance(setting, Mapping) else 1
    return IndependentNetwork(law, beyond_limit=max(arriving - law.sum(), 0.0))


def _mixed_network(setting: Settings, dt: float | None) -> MixedNetwork:
    check_names("key beside one_of", setting, ["one_of", "weights"])
    members = []
    for index, member in enumerate(_members(setting)):
        if is_mixed(member):
            raise InputError("one_of cannot hold another one_of: list all in one, with weights")
        try:
            members.append(make_network(member, dt))
        except InputError as error:
            raise InputError(f"one_of[{index}]: {error}") from None
    weights = np.ones(len(members))
    if setting.get("weights") is not None:
        weights = as_array("weights", setting["weights"], (len(members),))
    if (weights < 0).any() or not 0 < weights.sum() < math.inf:
        raise InputError(f"weights must not be negative, nor all 0; got {weights.tolist()}")
    return MixedNetwork(members, weights / weights.sum())


def is_mixed(setting: object) -> TypeGuard[Settings]:
    return isinstance(setting, Mapping) and "one_of" in setting


def _members(setting: Settings) -> list[Any]:
    members = setting["one_of"]
    if not isinstance(members, list | tuple | range) and np.ndim(members) == 0:
        raise InputError(
            f'one_of must be a list of networks or a range of delays, such as [2, "A"]; '
            f"got {reprlib.repr(members)}"
        )
    as_integer("the number of networks in one_of", len(members), 1, MAX_MEMBERS)
    return list(members)


def _markov_network(setting: Settings, dt: float | None) -> MarkovNetwork:
    check_names("key for a Markov network", setting, ["transitions", "states"])
    if "transitions" not in setting or not isinstance(setting.get("states"), list | tuple):
        raise InputError('a Markov network needs "transitions" (a matrix) and "states" (a list)')
    count = as_integer("the number of network states", len(setting["states"]), 1, MAX_MARKOV_STATES)
    rows = as_array("transitions", setting["transitions"], (count, count))
    transitions = [as_probabilities(f"row {i} of transitions", row) for i, row in enumerate(rows)]
    laws = [_lossy_law(state, dt) for state in setting["states"]]
    return MarkovNetwork(np.array(transitions), laws)


def _measured_network(setting: Settings, dt: float | None) -> Network:
    if dt is None:
        raise InputError("a measured network needs dt, the length of a step in seconds: give dt=")
    trace, one_way = read_measured(setting)
    law = trace.delay_law(dt, one_way)
    beyond_limit = max(1 - trace.loss - law.sum(), 0.0)

    replay = setting.get("replay", trace.ordered)
    per_packet = isinstance(replay, str) and replay == "per_packet"
    replays = per_packet or as_flag('replay, unless it is "per_packet",', replay)
    if not replays:
        return IndependentNetwork(law, beyond_limit)
    if not trace.ordered:
        raise InputError('a histogram has no order to replay: leave out "replay"')
    return ReplayNetwork(trace.delay_steps(dt, one_way), beyond_limit, per_packet)


def _lossy_law(setting: object, dt: float | None) -> Array:
    """The probabilities of the delays, for a plain law or for {"delays": law, "loss": chance}."""
    if not isinstance(setting, Mapping):
        return _delay_law(setting, dt)
    if is_mixed(setting) or is_mixed(setting.get("delays")):
        raise InputError('one_of goes outermost, as in {"one_of": [{"delays": 2, "loss": 0.1}, 5]}')
    keys = ["delays", "loss", "transitions", "states", "trace", "one_of"]
    check_names("network key", setting, keys)
    check_names("key for a delay law", setting, ["delays", "loss"])
    loss = _loss(setting)
    delays = setting.get("delays", "A")
    if loss == 1 and isinstance(delays, list) and not delays:
        return np.zeros(1)
    return _delay_law(delays, dt) * (1 - loss)


def _loss(setting: Settings) -> float:
    return as_number("loss", setting.get("loss", 0.0), high=1)


def _delay_law(setting: object, dt: float | None) -> Array:
    """The probabilities of the delays 0, 1, 2, …"""
    if isinstance(setting, str):
        time = _TIME.fullmatch(setting)
        return _constant_law(_steps_in(time, dt)) if time else _paper_law(setting)
    if isinstance(setting, numbers.Integral):
        return _constant_law(setting)
    if hasattr(setting, "cdf"):
        return _scipy_law(setting)
    _refuse_choices(setting)
    if not isinstance(setting, list | tuple | np.ndarray):
        raise InputError(
            'network must be a whole number of steps, a time such as "60ms", "A", "B", a list of '
            "probabilities, a dict, a discrete scipy.stats "
            f"law or an object with delay_law, start and step; got {reprlib.repr(setting)}"
        )
    law = as_probabilities("the network's delay probabilities", setting)
    as_integer("the network's longest delay", len(law) - 1, 0, MAX_DELAY)
    return law


def _refuse_choices(setting: object) -> None:
    """Refuse a list or a range of delays or networks, given where probabilities belong."""
    if isinstance(setting, list | tuple) and len(setting) > 1:
        are_delays = all(isinstance(entry, numbers.Integral) for entry in setting)
        names_one = any(isinstance(entry, str | Mapping) for entry in setting)
        if not (names_one or (are_delays and sum(setting) > 1)):
            return
        choices = reprlib.repr(list(setting))
        if are_delays and len(setting) == 2 and setting[0] < setting[1]:
            choices = f"range({setting[0]}, {setting[1] + 1})"
    elif isinstance(setting, range):
        choices = repr(setting)
    else:
        return
    raise InputError(
        "a list as a network gives the probabilities of the delays 0, 1, 2, …, and must sum to 1; "
        f"got {reprlib.repr(setting)}. To draw one for each episode, write "
        f'{{"one_of": {choices}}}. For a delay that each packet draws, give probabilities, or a '
        "law such as scipy.stats.randint"
    )


def _seconds(time: re.Match[str]) -> float:
    return float(time["number"]) / (1000 if time["unit"] == "ms" else 1)


def _steps_in(time: re.Match[str], dt: float | None) -> int:
    if dt is None:
        raise InputError(f"a delay of {time.string} needs dt, the seconds of one step: give dt=")
    return math.ceil(_seconds(time) / dt - 1e-9)  # a packet acts once it has arrived


def _constant_law(delay: int | numbers.Integral) -> Array:
    steps = as_integer("a constant delay", delay, 0, MAX_DELAY)
    return np.append(np.zeros(steps), 1.0)


def _paper_law(name: str) -> Array:
    if name not in _PAPER_WEIGHTS:
        hint = 'Or pass a delay such as 3 or "60ms", or a measured network as {"trace": path}'
        raise InputError(f"{unknown('network', name, _PAPER_WEIGHTS)}. {hint}")
    weights = np.array(_PAPER_WEIGHTS[name])
    return weights / weights.sum()


def _scipy_law(distribution: Any) -> Array:
    """The probabilities of a `DelayDistribution`'s delays. Those past MAX_DELAY count as lost."""
    try:
        pmf = distribution.pmf(np.arange(MAX_DELAY + 1))
        below_zero = distribution.cdf(-1e-9)
        total = distribution.cdf(MAX_DELAY)
    except (AttributeError, TypeError):
        raise InputError(
            "a scipy.stats network must be discrete and have its parameters, such as poisson(5)"
        ) from None
    pmf = as_probabilities("the scipy.stats law's probabilities", pmf, complete=False)
    if below_zero > 0 or abs(pmf.sum() - total) > 1e-9:
        raise InputError("a scipy.stats network must be discrete, on the whole steps 0, 1, 2, …")

    # A negligible tail is folded into the rest.
    tail_sums = np.cumsum(pmf[::-1])
    length = max(1, np.count_nonzero(tail_sums > _NEGLIGIBLE))
    pmf = pmf[:length]
    return pmf * (total / pmf.sum()) if pmf.any() else pmf


def is_in_time(setting: object) -> bool:
    """Whether a network setting has delays in time, so that `dt` decides their steps."""
    return bool(measured_in({"network": setting}) or _times_in(setting))


def _times_in(setting: object) -> list[re.Match[str]]:
    if isinstance(setting, Mapping) and not is_measured(setting):
        setting = list(setting.values())
    if isinstance(setting, list | tuple):
        return [time for part in setting for time in _times_in(part)]
    time = _TIME.fullmatch(setting) if isinstance(setting, str) else None
    return [time] if time else []


def rounding_notes(settings: Settings, dt: float | None) -> list[Note]:
    """A note of the steps that each time in an env's keywords became. Warns if much longer."""
    notes = []
    for name in ("network", "sensor_network"):
        for time in _times_in(settings.get(name)):
            steps = _steps_in(time, dt)
            assert dt is not None
            note = wording.ROUNDED(
                link=name, time=time.string, steps=counted(steps, "step"), step_ms=1000 * dt
            )
            if steps * dt > _MUCH_LONGER * _seconds(time):
                note = joined([note, wording.ROUNDED_MUCH(factor=steps * dt / _seconds(time))])
                warnings.warn(str(note), stacklevel=2)
            notes.append(note)
    return list(dict.fromkeys(notes))


def is_measured(setting: object) -> TypeGuard[Settings]:
    return isinstance(setting, Mapping) and "trace" in setting


def read_measured(setting: Settings) -> tuple[Trace, bool]:
    """The trace that {"trace": path, …} names, and whether its latencies are one-way."""
    reader_keywords = keywords_of(read_trace)
    known_keys = ["trace", "replay", "one_way", *reader_keywords]
    check_names("key for a measured network", setting, known_keys)
    options = {key: value for key, value in setting.items() if key in reader_keywords}
    trace = read_trace(setting["trace"], **options)
    return trace, as_flag("one_way", setting.get("one_way", trace.one_way))


def with_each_measured(
    settings: Settings, change: Callable[[str, Settings], Settings]
) -> dict[str, Any]:
    """An env's keywords, with change(name, setting) for each measured network among them.

    Its name is the keyword or, within one_of, such as "network[2]".
    """

    def changed(name: str, setting: Any) -> Any:
        if is_mixed(setting):
            members = [changed(f"{name}[{i}]", one) for i, one in enumerate(_members(setting))]
            return {**setting, "one_of": members}
        return change(name, setting) if is_measured(setting) else setting

    return {name: changed(name, setting) for name, setting in settings.items()}


def measured_in(settings: Settings) -> dict[str, Settings]:
    """The measured networks among an env's keywords, by name."""
    found: dict[str, Settings] = {}
    with_each_measured(settings, found.setdefault)
    return found


def with_trace_read(setting: Any) -> Any:
    """The setting with a `Trace` in place of each measured network's path, and else unchanged."""
    return with_each_measured({"": setting}, lambda _, measured: _with_trace(measured))[""]


def _with_trace(setting: Settings) -> Settings:
    trace, one_way = read_measured(setting)
    with_trace = {**setting, "trace": trace}
    if one_way:  # a trained folder keeps only the latencies, and must still know their direction
        with_trace["one_way"] = True
    return with_trace


def trace_digests(measured: Mapping[str, Settings]) -> dict[str, str]:
    """The checksum of each measured network, by its name."""
    return {name: setting["trace"].sha256 for name, setting in measured.items()}


def as_json_data(setting: Any) -> Any:
    """The setting with lists for arrays and `scipy.stats` laws, as Gymnasium's specs need."""
    if isinstance(setting, np.ndarray | np.generic):
        return setting.tolist()
    if isinstance(setting, PurePath):
        return str(setting)
    if type(setting) is dict:
        return {key: as_json_data(value) for key, value in setting.items()}
    if type(setting) in (list, range):
        return [as_json_data(value) for value in setting]
    if type(setting) is tuple:
        return tuple(as_json_data(value) for value in setting)
    if hasattr(setting, "pmf"):
        law = _scipy_law(setting)
        if abs(law.sum() - 1) < _NEGLIGIBLE:  # a list cannot say that the rest is lost
            return law.tolist()
    return setting
