"""Several policies on one realisation, as a figure or an animation."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from ncs_gym.checks import Array, InputError
from ncs_gym.envs.drawing.frame import Renderer
from ncs_gym.evaluation.episode import Episode, Realisation, play, record_episode
from ncs_gym.loop.task import Task
from ncs_gym.networks.models import LOST
from ncs_gym.plots.films import save_gif
from ncs_gym.plots.style import MARK, colours, panels, text
from ncs_gym.policies.protocol import Policy

MAX_ANIMATED_STEPS = 1500  # over all policies
_MAX_STATES = 4
_MAX_INPUTS = 2
_FRAME_MS = 60


def episode_figure(
    policies: Mapping[str, Policy],
    realisation: Realisation,
    without_network: Mapping[str, Episode] | None = None,
) -> Figure:
    """A panel for each tracked output, state and input, and below them the delays and ages.

    The tracked outputs also show each policy's episode `without_network`.
    """
    task = realisation.scenario.task
    episodes = {name: record_episode(policy, realisation) for name, policy in policies.items()}
    state_labels, input_labels = _signal_labels(task)
    outputs = min(task.setpoint_size, _MAX_STATES)
    rows = outputs + len(state_labels) + len(input_labels) + 2
    size = (9, 1 + 1.55 * rows)
    figure, axes = panels(realisation.title, rows=rows, columns=1, size=size, sharex=True)
    *signal_panels, delay_panel, age_panel = axes[outputs:]
    state_panels = signal_panels[: len(state_labels)]
    input_panels = signal_panels[len(state_labels) :]

    for name, colour in colours(episodes).items():
        episode = episodes[name]
        times = _times(episode, task)
        label = f"{text(name)}: cost {_cost(episode)}"
        if episode.crashed:
            label += ", crashed"
        twin = without_network[name] if without_network and episode.networked else None
        for output, panel in enumerate(axes[:outputs]):
            panel.plot(times, _tracked(episode, task)[output], color=colour, label=label)
            if twin is not None:
                twin_label = f"{text(name)} without a network: cost {_cost(twin)}"
                response = _tracked(twin, task)[output]
                panel.plot(_times(twin, task), response, ":", color=colour, label=twin_label)
        for panel, state in zip(state_panels, state_labels, strict=True):
            panel.plot(times, episode.states[:, state], color=colour, label=label)
            if episode.estimates is not None:
                estimates = episode.estimates[:, state]
                panel.plot(
                    times, estimates, "--", color=colour, lw=1, label=f"{text(name)}: estimate"
                )
        for panel, entry in zip(input_panels, input_labels, strict=True):
            panel.stairs(episode.inputs[:, entry], times, baseline=None, color=colour, lw=1.3)
    labels = [*state_labels.values(), *input_labels.values()]
    for panel, label in zip(signal_panels, labels, strict=True):
        panel.set_ylabel(label)

    _draw_signals(axes[:outputs], input_panels, task, realisation.scenario.horizon)

    longest = max(episodes.values(), key=lambda episode: (episode.networked, len(episode.ages)))
    _draw_delays(delay_panel, longest, task)
    _draw_ages(age_panel, longest, task)
    lines: dict[str, Artist] = {}
    for panel in [*axes[:outputs], *signal_panels]:
        handles, names = panel.get_legend_handles_labels()
        lines |= dict(zip(names, handles, strict=True))
    figure.legend(list(lines.values()), list(lines), loc="outside lower center", ncols=3)
    figure.align_ylabels()
    return figure


def _cost(episode: Episode) -> str:
    return f"{episode.cost:.1f}" if episode.cost >= 100 else f"{episode.cost:.3g}"


def _tracked(episode: Episode, task: Task) -> Array:
    assert task.tracking is not None
    return task.tracking.matrix @ episode.states.T


def _draw_signals(
    output_panels: Sequence[Axes], input_panels: Sequence[Axes], task: Task, horizon: int
) -> None:
    steps = np.arange(horizon)
    times = task.dt * np.arange(horizon + 1)
    style: dict[str, Any] = {"baseline": None, "linestyle": "--", "lw": 1}
    if task.tracking:
        for output, panel in enumerate(output_panels):
            values = task.tracking.setpoints.at(steps)[output]
            panel.stairs(values, times, color="black", label="set-point", **style)
            panel.set_ylabel(f"tracked y[{output}]")
    if task.loads:
        for panel, values in zip(input_panels, task.loads.at(steps), strict=False):
            panel.stairs(values, times, color="grey", label="load", **style)


def _signal_labels(task: Task) -> tuple[dict[int, str], dict[int, str]]:
    """The labels of the states and of the inputs to draw, by their index."""
    states = {state: f"state x[{state}]" for state in range(min(task.states, _MAX_STATES))}
    inputs = {entry: f"input u[{entry}]" for entry in range(min(task.inputs, _MAX_INPUTS))}
    if task.pole_length is not None:
        states = {0: "position (m)", 2: "angle (rad)"}
        inputs = {0: "force (N)"}
    if task.tracking:  # a state that is tracked has its panel already
        for row in task.tracking.matrix[:_MAX_STATES]:
            if np.count_nonzero(row) == 1 and row.max() == 1:
                states.pop(int(row.argmax()), None)
    return states, inputs


def _times(episode: Episode, task: Task) -> Array:
    """The time of each state, in seconds. There is one more state than there are steps."""
    return task.dt * np.arange(len(episode.states))


def _draw_delays(panel: Axes, episode: Episode, task: Task) -> None:
    send_times = _times(episode, task)[:-1]
    lost = episode.delays == LOST
    panel.plot(send_times[~lost], episode.delays[~lost], "k.", ms=4)
    if lost.any():
        height = episode.delays.max() + 2
        heights = np.full(lost.sum(), height)
        panel.plot(send_times[lost], heights, "x", color="firebrick", ms=4, label="lost")
        panel.set_ylim(top=1.5 * height)
        panel.legend(loc="upper right")
    panel.set_ylabel("delay (steps)")
    panel.yaxis.set_major_locator(MaxNLocator(4, integer=True))


def _draw_ages(panel: Axes, episode: Episode, task: Task) -> None:
    panel.stairs(episode.ages, _times(episode, task), baseline=None, color="black")
    beyond = "the last entry is held" if task.packets.holds else "buffer empty"
    panel.axhline(task.sequence_length, label=beyond, **MARK)
    time = "time (s)" if task.has_dt else "time (steps)"
    panel.set(xlabel=time, ylabel="age (steps)", ylim=(-0.5, 1.4 * task.packets.reach))
    panel.legend(loc="upper right")
    panel.yaxis.set_major_locator(MaxNLocator(4, integer=True))


def _film(name: str, policy: Policy, realisation: Realisation) -> Iterator[Array]:
    renderer = Renderer()
    for moment in play(policy, realisation):
        yield renderer.draw(moment.loop, episode=0, title=name, estimate=moment.estimate)


def save_animation(policies: Mapping[str, Policy], realisation: Realisation, path: Path) -> None:
    """Save a GIF with the policies' renderings one above the other."""
    if realisation.scenario.horizon * len(policies) > MAX_ANIMATED_STEPS:
        raise InputError(
            f"an animation's limit is {MAX_ANIMATED_STEPS:,} steps over all policies: "
            "show fewer, or set a smaller max_episode_steps"
        )
    films = [_film(name, policy, realisation) for name, policy in policies.items()]
    shown: list[Array] = []
    frames = []
    for latest in itertools.zip_longest(*films):  # a crashed policy keeps its last frame
        shown = [shown[row] if frame is None else frame for row, frame in enumerate(latest)]
        frames.append(Image.fromarray(np.vstack(shown)))
    save_gif(frames, _FRAME_MS, path)
