"""Draws one episode of a loop: the plant above, and the recent packets on a time line below."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.envs.drawing.canvas import Canvas, Point
from ncs_gym.loop.loop import Loop
from ncs_gym.loop.task import EPISODE_STEPS
from ncs_gym.networks.models import LOST

# The layout, in pixels.
WIDTH = 720
HEIGHT = 480
_MARGIN = 16
_LEFT = 150  # of the plots: their labels stand before it
_RIGHT = WIDTH - _MARGIN
_PLANT_TOP = 36
_GROUND = 196
_PACKETS_TOP = 258
_PACKETS_BOTTOM = 446
_PIXELS_A_METRE = 135
_POLE_PIXELS = 135

_MAX_PACKETS = 16

INK = "#222222"
FAINT = "#999999"
ESTIMATE = "#B39DDB"
ACTING = "#F5C400"
IN_FLIGHT = "#7DB8E8"
LOST_PACKET = "#E8796B"
BUFFERED = "#2E9E6B"
OUTDATED = "#D5D5D5"
_POLE = "#B07A45"
_NOW = "#FFF3BF"
_CURVE_COLOURS = ("#1F77B4", "#D62728", "#2CA02C", "#9467BD", "#8C564B", "#E377C2")
_MAX_CURVES = len(_CURVE_COLOURS)
_LEGEND = {
    "in flight": IN_FLIGHT,
    "lost": LOST_PACKET,
    "in the actuator's buffer": BUFFERED,
    "acting": ACTING,
    "outdated": OUTDATED,
}


class _Sample(NamedTuple):
    step: int
    state: Array


class Renderer:
    """Draws a pendulum as a cart and a pole, and any other plant as the curves of its states."""

    def __init__(self) -> None:
        self._histories: dict[int, deque[_Sample]] = {}

    def draw(
        self, loop: Loop, episode: int, title: str = "", estimate: Array | None = None
    ) -> Array:
        """An RGB frame (HEIGHT, WIDTH, 3): the state after the last step, and what acted in it."""
        canvas = Canvas(WIDTH, HEIGHT)
        steps = int(loop.steps[episode])
        canvas.text(
            (_MARGIN, 18), f"step {steps}    t = {steps * loop.task.dt:.4g} s", INK, size=14
        )
        canvas.text((_RIGHT, 18), title, INK, size=16, anchor="rm")
        if loop.task.pole_length is None:
            _draw_curves(canvas, self._updated_history(loop, episode), estimate)
        else:
            if estimate is not None:
                _draw_cart(canvas, estimate, body_colour=ESTIMATE, pole_colour=ESTIMATE)
                canvas.text((_RIGHT, 57), "estimate", ESTIMATE, size=12, anchor="rm")
            _draw_pendulum(canvas, loop, episode)
        if loop.sensor:
            age = f"age of the measurement: {loop.sensor.measurement_age[episode]}"
            canvas.text((_RIGHT, 40), age, INK, size=12, anchor="rm")
        _draw_packets(canvas, loop, episode)
        _draw_fallback_note(canvas, loop, episode)
        _draw_legend(canvas)
        return canvas.pixels()

    def _updated_history(self, loop: Loop, episode: int) -> deque[_Sample]:
        """The states that have been drawn in this episode, with the current one."""
        history = self._histories.setdefault(episode, deque(maxlen=EPISODE_STEPS + 1))
        current = _Sample(int(loop.steps[episode]), loop.state[:_MAX_CURVES, episode].copy())
        if history:
            last = history[-1]
            if last.step == current.step and np.array_equal(last.state, current.state):
                return history
            if last.step >= current.step:  # a new episode has begun
                history.clear()
        history.append(current)
        return history


def _draw_cart(canvas: Canvas, state: Array, *, body_colour: str, pole_colour: str) -> Point:
    """Draw the cart and its pole, and return the pivot's point."""
    position, _, angle, _ = state
    x = WIDTH / 2 + float(np.clip(position, -3, 3)) * _PIXELS_A_METRE
    y = _GROUND - 26
    canvas.box((x - 32, y, x + 32, _GROUND - 7), body_colour)
    for wheel in (x - 19, x + 19):
        canvas.dot((wheel, _GROUND - 6), radius=6, colour=FAINT)
    tip = (x - _POLE_PIXELS * math.sin(angle), y - _POLE_PIXELS * math.cos(angle))
    canvas.line([(x, y), tip], pole_colour, width=7)
    canvas.dot((x, y), radius=4, colour="white")
    return x, y


def _draw_pendulum(canvas: Canvas, loop: Loop, episode: int) -> None:
    canvas.line([(_MARGIN, _GROUND), (_RIGHT, _GROUND)], FAINT, width=1)
    for metres in range(-2, 3):
        tick = WIDTH / 2 + metres * _PIXELS_A_METRE
        canvas.line([(tick, _GROUND), (tick, _GROUND + 5)], FAINT, width=1)
        canvas.text((tick, _GROUND + 14), f"{metres} m", FAINT, size=11, anchor="mm")

    state = loop.state[:, episode]
    x, y = _draw_cart(canvas, state, body_colour=INK, pole_colour=_POLE)
    position, _, angle, _ = state
    force = float(loop.applied_input[0, episode]) if loop.steps[episode] else 0.0
    canvas.text((_MARGIN, 40), f"x = {position:+.3f} m", INK, size=12)
    canvas.text((_MARGIN, 57), f"angle = {angle:+.3f} rad", INK, size=12)
    canvas.text((_MARGIN, 74), f"force = {force:+.2f} N", INK, size=12)
    if force:
        side = math.copysign(1, force)
        length = 110 * math.sqrt(abs(force) / loop.task.input_unit[0])
        canvas.arrow(start=x + 34 * side, end=x + (34 + length) * side, y=y + 10, colour=ACTING)


def _draw_curves(canvas: Canvas, history: deque[_Sample], estimate: Array | None) -> None:
    steps = np.array([sample.step for sample in history])
    states = np.array([sample.state for sample in history])
    largest = float(np.abs(states).max()) or 1.0
    middle = (_PLANT_TOP + _GROUND) / 2
    half_height = middle - _PLANT_TOP
    canvas.line([(_LEFT, _PLANT_TOP), (_LEFT, _GROUND)], FAINT, width=1)
    canvas.line([(_LEFT, middle), (_RIGHT, middle)], FAINT, width=1)
    canvas.text((_LEFT - 4, _PLANT_TOP), f"{largest:.3g}", FAINT, size=11, anchor="rm")
    canvas.text((_LEFT - 4, _GROUND), f"{-largest:.3g}", FAINT, size=11, anchor="rm")

    steps_shown = max(EPISODE_STEPS, steps[-1] - steps[0])
    xs = _LEFT + (steps - steps[0]) / steps_shown * (_RIGHT - _LEFT)
    for index, values in enumerate(states.T):
        colour = _CURVE_COLOURS[index]
        ys = middle - values / largest * half_height
        canvas.line(list(zip(xs, ys, strict=True)), colour, width=2)
        canvas.dot((xs[-1], ys[-1]), radius=3, colour=colour)
        canvas.text((_MARGIN, 60 + 18 * index), f"x[{index}] = {values[-1]:+.3g}", colour, size=12)
        if estimate is not None:
            height = np.clip(estimate[index] / largest, -1, 1) * half_height
            canvas.dot((xs[-1] + 7, middle - height), radius=3, colour=ESTIMATE)


def _draw_packets(canvas: Canvas, loop: Loop, episode: int) -> None:
    """Draw a row for each packet, newest on top, with each entry under the step it is meant for."""
    S, reach, _ = loop.task.packets
    steps = int(loop.steps[episode])
    age = int(loop.age[episode])
    delays = loop.recent_delays()[:, episode]

    width = (_RIGHT - _LEFT) / (reach + S - 1)  # of an entry
    height = min((_PACKETS_BOTTOM - _PACKETS_TOP) / min(reach, _MAX_PACKETS), 24)
    now = _LEFT + (reach - 1) * width
    hint_end = _RIGHT if reach == S else now - 24  # clear of "now"
    _draw_time_line(canvas, now=now, width=width, hint_end=hint_end)

    shown = _packets_to_show(min(reach, steps), age)
    inputs = loop.task.inputs  # of which only the first is drawn
    packets = [loop.actuator.ring.sent(steps_ago)[episode, ::inputs] for steps_ago in shown]
    tallest = float(np.abs(packets).max(initial=1e-30))
    for row, (steps_ago, packet) in enumerate(zip(shown, packets, strict=True)):
        top = _PACKETS_TOP + row * height
        left = now - steps_ago * width
        colour, status = _status(steps_ago, int(delays[steps_ago]), age)
        label = f"#{steps - 1 - steps_ago}  {status}"
        canvas.text((_MARGIN, top + height / 2), label, INK, size=min(11, int(height)))

        in_buffer = steps_ago == age
        actions = packet.tolist()
        if in_buffer and age >= S:  # the last entry is held, and is drawn up to now
            actions += [packet[-1]] * (age + 1 - S)
        for entry, action in enumerate(actions):
            _draw_entry(
                canvas,
                corner=(left + entry * width, top),
                size=(width, height),
                bar=action / tallest,
                colour=ACTING if in_buffer and entry == age else colour,
            )


def _packets_to_show(available: int, age: int) -> list[int]:
    """How many steps ago each packet to draw was sent. The buffer's is among them, however old."""
    shown = list(range(min(available, _MAX_PACKETS)))
    if _MAX_PACKETS <= age < available:
        shown[-1] = age
    return shown


def _draw_time_line(canvas: Canvas, *, now: float, width: float, hint_end: float) -> None:
    """Draw the headings, and the current step's column, whose left edge is at `now`."""
    canvas.box((now, _PACKETS_TOP - 6, now + width, _PACKETS_BOTTOM + 2), _NOW)
    y = _PACKETS_TOP - 16
    canvas.text((_MARGIN, y), "packets, newest first", INK, size=12)
    canvas.text((now + width / 2, y), "now", INK, size=12, anchor="mm")
    hint = "a column is a step; a bar, the input planned"
    canvas.text((hint_end, y), hint, FAINT, size=11, anchor="rm")


def _draw_entry(
    canvas: Canvas, *, corner: Point, size: tuple[float, float], bar: float, colour: str
) -> None:
    """Draw a box with a bar from its middle, for `bar` from −1 to 1."""
    left, top = corner
    width, height = size
    canvas.box((left, top, left + width * 0.94, top + height * 0.9), colour)
    middle = top + height * 0.45
    bar_top, bar_bottom = sorted([middle, middle - bar * height * 0.42])
    canvas.box((left + width * 0.3, bar_top, left + width * 0.64, bar_bottom), INK)


def _draw_fallback_note(canvas: Canvas, loop: Loop, episode: int) -> None:
    """Write what acts, if no packet of this episode has an entry for the step."""
    S, _, holds = loop.task.packets
    steps = int(loop.steps[episode])
    age = int(loop.age[episode])
    if steps == 0 or age < min(S, steps):
        return
    if holds:
        note = "buffer empty: the last input is held"
    elif age < S:
        note = "the warm start's plan acts"
    else:
        note = "buffer empty: the default input acts"
    canvas.text((_RIGHT, _PACKETS_BOTTOM - 8), note, INK, size=13, anchor="rm")


def _draw_legend(canvas: Canvas) -> None:
    x = float(_LEFT)
    for label, colour in _LEGEND.items():
        canvas.box((x, HEIGHT - 21, x + 14, HEIGHT - 9), colour)
        label_width = canvas.text((x + 19, HEIGHT - 15), label, INK, size=12)
        x += 42 + label_width


def _status(steps_ago: int, delay: int, age: int) -> tuple[str, str]:
    """A packet's colour and label."""
    if steps_ago == age:
        return BUFFERED, "in the buffer"
    if delay == LOST:
        return LOST_PACKET, "lost"
    if delay > steps_ago:
        return IN_FLIGHT, f"arrives in {delay - steps_ago}"
    return OUTDATED, "outdated"
