"""Draws one episode of a loop: the plant above, and the recent packets on a time line below."""

import math
from collections import deque

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.envs.drawing.canvas import Canvas
from ncs_gym.loop.loop import Loop
from ncs_gym.loop.task import EPISODE_STEPS
from ncs_gym.networks.models import LOST

WIDTH, HEIGHT = 720, 480
_PLANT_TOP, _GROUND, _PACKETS_TOP, _PACKETS_BOTTOM = 36, 196, 258, 446
_LEFT, _RIGHT = 150, WIDTH - 16
_PIXELS_A_METRE, _POLE_PIXELS = 135, 135
_MOST_PACKETS, _MOST_TRACES = 16, 6
INK, FAINT, ACTING, ESTIMATE = "#222222", "#999999", "#F5C400", "#B39DDB"
IN_FLIGHT, LOST_PACKET, BUFFERED, OUTDATED = "#7DB8E8", "#E8796B", "#2E9E6B", "#D5D5D5"
_TRACE_COLOURS = ("#1F77B4", "#D62728", "#2CA02C", "#9467BD", "#8C564B", "#E377C2")


class Renderer:
    def __init__(self) -> None:
        self._traces: dict[int, deque[tuple[int, Array]]] = {}

    def draw(
        self, loop: Loop, episode: int, title: str = "", estimate: Array | None = None
    ) -> Array:
        """An RGB frame (HEIGHT, WIDTH, 3): the state after the last step, and what acted in it."""
        canvas, steps = Canvas(WIDTH, HEIGHT), int(loop.steps[episode])
        canvas.text((16, 18), f"step {steps}    t = {steps * loop.task.dt:.4g} s", INK, 14)
        canvas.text((_RIGHT, 18), title, INK, 16, "rm")
        if loop.task.pole_length is None:
            _draw_traces(canvas, self._trace(loop, episode), estimate)
        else:
            if estimate is not None:
                _draw_cart(canvas, estimate, ESTIMATE, ESTIMATE)
                canvas.text((_RIGHT, 57), "estimate", ESTIMATE, 12, "rm")
            _draw_pendulum(canvas, loop, episode)
        if loop.sensor:
            age = f"age of the measurement: {loop.sensor.measurement_age[episode]}"
            canvas.text((_RIGHT, 40), age, INK, 12, "rm")
        _draw_packets(canvas, loop, episode)
        return canvas.pixels()

    def _trace(self, loop: Loop, episode: int) -> deque[tuple[int, Array]]:
        """The states that have been drawn in this episode."""
        trace = self._traces.setdefault(episode, deque(maxlen=EPISODE_STEPS + 1))
        latest = int(loop.steps[episode]), loop.state[:_MOST_TRACES, episode].copy()
        if trace and trace[-1][0] == latest[0] and np.array_equal(trace[-1][1], latest[1]):
            return trace
        if trace and trace[-1][0] >= latest[0]:
            trace.clear()
        trace.append(latest)
        return trace


def _draw_cart(canvas: Canvas, state: Array, body: str, pole: str) -> tuple[float, float]:
    """Returns the pivot."""
    position, _, angle, _ = state
    x, y = WIDTH / 2 + float(np.clip(position, -3, 3)) * _PIXELS_A_METRE, _GROUND - 26
    canvas.box((x - 32, y, x + 32, _GROUND - 7), body)
    for wheel in (x - 19, x + 19):
        canvas.dot((wheel, _GROUND - 6), 6, FAINT)
    tip = x - _POLE_PIXELS * math.sin(angle), y - _POLE_PIXELS * math.cos(angle)
    canvas.line([(x, y), tip], pole, 7)
    canvas.dot((x, y), 4, "white")
    return x, y


def _draw_pendulum(canvas: Canvas, loop: Loop, episode: int) -> None:
    position, _, angle, _ = loop.state[:, episode]
    canvas.line([(16, _GROUND), (_RIGHT, _GROUND)], FAINT, 1)
    for metres in range(-2, 3):
        tick = WIDTH / 2 + metres * _PIXELS_A_METRE
        canvas.line([(tick, _GROUND), (tick, _GROUND + 5)], FAINT, 1)
        canvas.text((tick, _GROUND + 14), f"{metres} m", FAINT, 11, "mm")
    x, y = _draw_cart(canvas, loop.state[:, episode], INK, "#B07A45")
    force = float(loop.applied_input[0, episode]) if loop.steps[episode] else 0.0
    canvas.text((16, 40), f"x = {position:+.3f} m", INK, 12)
    canvas.text((16, 57), f"angle = {angle:+.3f} rad", INK, 12)
    canvas.text((16, 74), f"force = {force:+.2f} N", INK, 12)
    if force:
        side, length = math.copysign(1, force), 110 * math.sqrt(abs(force) / loop.task.max_input[0])
        canvas.arrow(x + 34 * side, x + (34 + length) * side, y + 10, ACTING)


def _draw_traces(canvas: Canvas, trace: deque[tuple[int, Array]], estimate: Array | None) -> None:
    steps, states = (np.array(column) for column in zip(*trace, strict=True))
    largest, middle = float(np.abs(states).max()) or 1.0, (_PLANT_TOP + _GROUND) / 2
    xs = _LEFT + (steps - steps[0]) / max(EPISODE_STEPS, steps[-1] - steps[0]) * (_RIGHT - _LEFT)
    canvas.line([(_LEFT, _PLANT_TOP), (_LEFT, _GROUND)], FAINT, 1)
    canvas.line([(_LEFT, middle), (_RIGHT, middle)], FAINT, 1)
    canvas.text((_LEFT - 4, _PLANT_TOP), f"{largest:.3g}", FAINT, 11, "rm")
    canvas.text((_LEFT - 4, _GROUND), f"{-largest:.3g}", FAINT, 11, "rm")
    for index, (values, colour) in enumerate(zip(states.T, _TRACE_COLOURS, strict=False)):
        ys = middle - values / largest * (middle - _PLANT_TOP)
        canvas.line(list(zip(xs, ys, strict=True)), colour, 2)
        canvas.dot((xs[-1], ys[-1]), 3, colour)
        canvas.text((16, 60 + 18 * index), f"x[{index}] = {values[-1]:+.3g}", colour, 12)
        if estimate is not None:
            height = np.clip(estimate[index] / largest, -1, 1) * (middle - _PLANT_TOP)
            canvas.dot((xs[-1] + 7, middle - height), 3, ESTIMATE)


def _draw_packets(canvas: Canvas, loop: Loop, episode: int) -> None:
    """A row for each packet, newest on top. Each entry stands under the step it is meant for."""
    (S, reach, holds), steps, age = (
        loop.task.packets,
        int(loop.steps[episode]),
        int(loop.age[episode]),
    )
    delays = loop.recent_delays()[:, episode]
    sent = list(range(min(reach, steps, _MOST_PACKETS)))
    if sent and _MOST_PACKETS <= age < min(reach, steps):
        sent[-1] = age
    width = (_RIGHT - _LEFT) / (reach + S - 1)
    height = min((_PACKETS_BOTTOM - _PACKETS_TOP) / min(reach, _MOST_PACKETS), 24)
    now = _LEFT + (reach - 1) * width
    canvas.box((now, _PACKETS_TOP - 6, now + width, _PACKETS_BOTTOM + 2), "#FFF3BF")
    canvas.text((16, _PACKETS_TOP - 16), "packets, newest first", INK, 12)
    canvas.text((now + width / 2, _PACKETS_TOP - 16), "now", INK, 12, "mm")
    hint_end = _RIGHT if reach == S else now - 24  # clear of "now"
    hint = "a column is a step; a bar, the input planned"
    canvas.text((hint_end, _PACKETS_TOP - 16), hint, FAINT, 11, "rm")
    packets = [loop.actuator.recent_packet(ago)[:: loop.task.inputs, episode] for ago in sent]
    tallest = float(np.abs(packets).max(initial=1e-30))
    for row, (ago, entries) in enumerate(zip(sent, packets, strict=True)):
        top, left = _PACKETS_TOP + row * height, now - ago * width
        colour, status = _status(ago, int(delays[ago]), age)
        canvas.text(
            (16, top + height / 2), f"#{steps - 1 - ago}  {status}", INK, min(11, int(height))
        )
        held = [entries[-1]] * (ago + 1 - S) * (ago == age)  # the last entry, drawn up to now
        for entry, action in enumerate([*entries.tolist(), *held]):
            x, fill = left + entry * width, ACTING if ago == age == entry else colour
            canvas.box((x, top, x + width * 0.94, top + height * 0.9), fill)
            middle = top + height * 0.45
            ends = sorted([middle, middle - action / tallest * height * 0.42])
            canvas.box((x + width * 0.3, ends[0], x + width * 0.64, ends[1]), INK)
    if steps and age >= min(S, steps):
        source = "buffer empty: the default input acts"
        if holds:
            source = "buffer empty: the last input is held"
        elif age < S:
            source = "the warm start's plan acts"
        canvas.text((_RIGHT, _PACKETS_BOTTOM - 8), source, INK, 13, "rm")
    legend = {
        "in flight": IN_FLIGHT,
        "lost": LOST_PACKET,
        "in the actuator's buffer": BUFFERED,
        "acting": ACTING,
        "outdated": OUTDATED,
    }
    x = float(_LEFT)
    for label, colour in legend.items():
        canvas.box((x, HEIGHT - 21, x + 14, HEIGHT - 9), colour)
        x += 42 + canvas.text((x + 19, HEIGHT - 15), label, INK, 12)


def _status(steps_ago: int, delay: int, age: int) -> tuple[str, str]:
    if steps_ago == age:
        return BUFFERED, "in the buffer"
    if delay == LOST:
        return LOST_PACKET, "lost"
    if delay > steps_ago:
        return IN_FLIGHT, f"arrives in {delay - steps_ago}"
    return OUTDATED, "outdated"
