"""Network models: each decides the delay of every packet, or that it is lost."""

from typing import Protocol, runtime_checkable

import numpy as np

from ncs_gym.checks import Array, InputError, as_probabilities
from ncs_gym.networks.streams import InverseCdf
from ncs_gym.traces import LOST, MAX_DELAY

_ROUNDING = 1e-14  # a probability up to this is 0


@runtime_checkable
class Network(Protocol):
    """What your own network model must offer. Pass it as an env's `network`.

    Both methods work on a batch of episodes, and keep no memory but `state`, an array whose last
    axis is the batch. It is handed back as floats, so convert it before you index with it.
    `uniforms` holds one fresh number in (0, 1) for each episode, and is the only randomness that a
    model may use.

    Attributes:
        delay_law: The probability of each delay 0, 1, 2, … in the long run. What is missing to 1 is
            the loss. Controllers design for this.

    Examples:
        >>> class Coin:
        ...     delay_law = np.array([0, 0.5])
        ...     def start(self, uniforms):
        ...         return np.zeros(len(uniforms))
        ...     def step(self, state, uniforms):
        ...         return np.where(uniforms < 0.5, 1, -1), state
        >>> ncs_gym.evaluate("vci", episodes=10, settings={"network": Coin()})["vci"].failure_rate
        0.0
    """

    delay_law: Array

    def start(self, uniforms: Array) -> Array:
        """The state before an episode's first packet."""

    def step(self, state: Array, uniforms: Array) -> tuple[Array, Array]:
        """One packet's delay in whole steps (−1: lost), and the next state."""


def with_loss(law: Array, length: int) -> Array:
    """The probabilities of the delays 0 … length − 1, and then of a loss."""
    outcomes = np.zeros(length + 1)
    outcomes[: len(law)] = law
    loss = 1 - law.sum()
    outcomes[-1] = loss if loss > _ROUNDING else 0.0
    return outcomes


def outcome_delays(length: int) -> Array:
    """The delay that each outcome of `with_loss` stands for."""
    return np.append(np.arange(length), LOST).astype(np.int16)


class IndependentNetwork:
    """A network whose packets all draw from one law, whatever befell the others."""

    def __init__(self, delay_law: Array, beyond_limit: float = 0.0) -> None:
        self.delay_law = delay_law
        self.beyond_limit = beyond_limit
        """The share of delays past `MAX_DELAY`, which the law has among its losses."""
        self._draw = InverseCdf(with_loss(delay_law, len(delay_law))[None])
        self._delays = outcome_delays(len(delay_law))

    def start(self, uniforms: Array) -> Array:
        return np.zeros(uniforms.shape, np.int8)

    def step(self, state: Array, uniforms: Array) -> tuple[Array, Array]:
        return self._delays.take(self._draw(uniforms)), state


class MarkovNetwork:
    """A network whose hidden Markov chain picks each packet's law, from a stationary start."""

    def __init__(self, transitions: Array, laws: list[Array]) -> None:
        states = len(laws)
        length = max(len(law) for law in laws)
        outcomes = np.array([with_loss(law, length) for law in laws])
        self.transitions = transitions
        self.laws = outcomes[:, :-1]
        self.shares = _stationary_law(transitions)
        self.delay_law = self.shares @ self.laws
        self._first_state = InverseCdf(self.shares[None])

        # One uniform picks the pair (delay, next state).
        pair_laws = outcomes[:, :, None] * transitions[:, None]
        self._draw = InverseCdf(pair_laws.reshape(states, -1))
        self._delays = np.repeat(outcome_delays(length), states)
        self._next_states = np.tile(np.arange(states, dtype=np.float64), length + 1)

    def start(self, uniforms: Array) -> Array:
        return self._first_state(uniforms).astype(np.float64)

    def step(self, state: Array, uniforms: Array) -> tuple[Array, Array]:
        pair = self._draw(uniforms, state)
        return self._delays.take(pair), self._next_states.take(pair)


def _stationary_law(transitions: Array) -> Array:
    states = len(transitions)
    equations = np.vstack([transitions.T - np.eye(states), np.ones(states)])
    right_side = np.append(np.zeros(states), 1.0)
    shares, _, rank, _ = np.linalg.lstsq(equations, right_side, rcond=None)
    if rank < states:
        raise InputError(
            "the network's transitions have no single long-run law: "
            "some state must be reachable from all the others"
        )
    return np.where(shares > _ROUNDING, shares, 0.0)


class ReplayNetwork:
    """Plays recorded delays in order, one a step, from a random offset, wrapping at the end."""

    def __init__(self, delays: Array, beyond_limit: float = 0.0, per_packet: bool = False) -> None:
        self.per_packet = per_packet
        """Whether a delay is played for each packet, and not for steps that send nothing."""
        self.delays = delays.astype(np.int16)
        self.beyond_limit = beyond_limit
        self.delay_law = np.bincount(delays[delays != LOST], minlength=1) / len(delays)

    def start(self, uniforms: Array) -> Array:
        return (uniforms * len(self.delays)).astype(np.intp)

    def step(self, state: Array, uniforms: Array) -> tuple[Array, Array]:
        return self.delays.take(state, mode="wrap"), state + 1


class CheckedNetwork:
    """A user's network model, whose results are checked against the `Network` protocol."""

    def __init__(self, model: Network) -> None:
        self._model = model
        self.delay_law = as_probabilities("delay_law", model.delay_law, complete=False)

    def start(self, uniforms: Array) -> Array:
        return self._checked_state(self._model.start(uniforms), uniforms)

    def step(self, state: Array, uniforms: Array) -> tuple[Array, Array]:
        delays, state = self._model.step(state.copy(), uniforms)
        delays = as_delays("the delays from the network's step()", delays)
        if delays.shape != uniforms.shape:
            raise InputError(
                f"the network's step() must give one delay per uniform: "
                f"shape {uniforms.shape}, not {delays.shape}"
            )
        return delays, self._checked_state(state, uniforms)

    @staticmethod
    def _checked_state(state: Array, uniforms: Array) -> Array:
        if np.shape(state)[-1:] != uniforms.shape:
            raise InputError("the network's state must be an array with the batch on its last axis")
        return np.array(state, dtype=np.float64)


def as_delays(name: str, value: object) -> Array:
    """A list of delays in whole steps, as int16."""
    try:
        delays = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        delays = np.array(np.nan)  # which is refused below
    valid = (delays == np.round(delays)) & (delays >= LOST) & (delays <= MAX_DELAY)
    if delays.ndim != 1 or not valid.all():
        raise InputError(
            f"{name} must be a list of whole steps from 0 to {MAX_DELAY:,}, or -1 for a lost packet"
        )
    return delays.astype(np.int16)


def transparent_network() -> IndependentNetwork:
    """A network that delays and loses nothing."""
    return IndependentNetwork(np.ones(1))
