"""Several policies on one realisation, as a figure or an animation."""

import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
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
_MOST_STATES, _MOST_INPUTS = 4, 2
_FRAME_MS = 60


def episode_figure(policies: Mapping[str, Policy], realisation: Realisation) -> Figure:
    task = realisation.scenario.task
    episodes = {name: record_episode(policy, realisation) for name, policy in policies.items()}
    states, inputs = _signals(task)
    rows = len(states) + len(inputs) + 2
    figure, axes = panels(realisation.title, rows, 1, (9, 1 + 1.55 * rows), sharex=True)
    *signals, delays, ages = axes
    for (name, episode), colour in zip(episodes.items(), colours(episodes).values(), strict=True):
        times = task.dt * np.arange(len(episode.states))
        label = f"{text(name)}: cost {episode.cost:.1f}{', crashed' if episode.crashed else ''}"
        for panel, state in zip(signals, states, strict=False):
            panel.plot(times, episode.states[:, state], color=colour, label=label)
            if episode.estimates is not None:
                estimate = f"{text(name)}: estimate"
                panel.plot(
                    times, episode.estimates[:, state], "--", color=colour, lw=1, label=estimate
                )
        for panel, entry in zip(signals[len(states) :], inputs, strict=True):
            panel.stairs(episode.inputs[:, entry], times, baseline=None, color=colour, lw=1.3)
    for panel, label in zip(signals, [*states.values(), *inputs.values()], strict=True):
        panel.set_ylabel(label)
    longest = max(episodes.values(), key=lambda episode: (episode.networked, len(episode.ages)))
    _draw_network(delays, ages, longest, task)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.align_ylabels()
    return figure


def _signals(task: Task) -> tuple[dict[int, str], dict[int, str]]:
    """The states and the inputs to draw, with their labels."""
    if task.pole_length is not None:
        return {0: "position (m)", 2: "angle (rad)"}, {0: "force (N)"}
    return (
        {state: f"state x[{state}]" for state in range(min(task.states, _MOST_STATES))},
        {entry: f"input u[{entry}]" for entry in range(min(task.inputs, _MOST_INPUTS))},
    )


def _draw_network(delays: Any, ages: Any, episode: Episode, task: Task) -> None:
    times, lost = task.dt * np.arange(len(episode.states)), episode.delays == LOST
    delays.plot(times[:-1][~lost], episode.delays[~lost], "k.", ms=4)
    if lost.any():
        height = np.full(lost.sum(), episode.delays.max() + 2)
        delays.plot(times[:-1][lost], height, "x", color="firebrick", ms=4, label="lost")
        delays.set_ylim(top=1.5 * height[0])
        delays.legend(loc="upper right")
    delays.set_ylabel("delay (steps)")
    ages.stairs(episode.ages, times, baseline=None, color="black")
    beyond = "the last entry is held" if task.packets.holds else "buffer empty"
    ages.axhline(task.sequence_length, label=beyond, **MARK)
    ages.set(xlabel="time (s)", ylabel="age (steps)", ylim=(-0.5, 1.4 * task.packets.reach))
    ages.legend(loc="upper right")
    for panel in (delays, ages):
        panel.yaxis.set_major_locator(MaxNLocator(4, integer=True))


def _film(name: str, policy: Policy, realisation: Realisation) -> Iterator[Array]:
    renderer = Renderer()
    for loop, _, _, estimate in play(policy, realisation):
        yield renderer.draw(loop, 0, name, estimate)


def save_animation(policies: Mapping[str, Policy], realisation: Realisation, path: Path) -> None:
    """A GIF with the policies' renderings one above the other."""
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
