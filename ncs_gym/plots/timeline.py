"""When each chunk was sent, arrived and acted, for an env behind `networked`."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ncs_gym.checks import InputError
from ncs_gym.evaluation.evaluator import InEnv, play_all
from ncs_gym.networked.recorder import ActuatorStep
from ncs_gym.networks.models import LOST
from ncs_gym.plots.style import colours, panels, text
from ncs_gym.reports.progress import no_progress
from ncs_gym.reports.tables import env_title
from ncs_gym.user_envs.containers import AnyEnv, descriptions

STEPS = 60
_MOST_ENTRIES = 3
_STYLES: dict[str, dict[str, Any]] = {
    "under way": {"color": "gray", "linestyle": ":"},
    "playing": {"color": "#0072B2", "linewidth": 5, "solid_capstyle": "butt"},
    "used up": {"color": "#E69F00", "linewidth": 5, "solid_capstyle": "butt"},
    "lost": {"color": "firebrick", "linestyle": "", "marker": "x"},
}


def timeline_figure(policies: Mapping[str, InEnv], env: AnyEnv, seed: int) -> Figure:
    """A figure of an episode's first steps, with the chunks of the policy that lasts longest."""
    if not isinstance(env, gym.Env):
        raise InputError("a timeline needs a single env")
    timelines = {name: _timeline(name, placed, env, seed) for name, placed in policies.items()}
    longest = max(timelines.values(), key=len)
    entries = min(longest[0].action.size, _MOST_ENTRIES)
    description = descriptions(env)[0]
    title = env_title(str(description.name), description.keywords)
    figure, all_panels = panels(title, 1 + entries, 1, (9, 3.5 + 2 * entries), sharex=True)
    chunk_panel, *action_panels = all_panels
    _draw_chunks(chunk_panel, longest)
    for name, colour in colours(timelines).items():
        actions = np.array([step.action.ravel() for step in timelines[name]])
        for entry, panel in enumerate(action_panels):
            panel.stairs(actions[:, entry], baseline=None, color=colour, lw=1.5, label=text(name))
            panel.set_ylabel(f"action[{entry}] that acts")
    action_panels[0].legend()
    action_panels[-1].set(xlabel="step of the env", xlim=(-0.5, len(longest)))
    return figure


def _timeline(name: str, placed: InEnv, env: gym.Env[Any, Any], seed: int) -> list[ActuatorStep]:
    timeline: list[ActuatorStep] = []
    env.set_wrapper_attr("ncs_timeline", timeline)
    try:
        shortened = {name: InEnv(placed.policy, [gym.wrappers.TimeLimit(env, STEPS)])}
        play_all(shortened, STEPS, episodes=1, first_seed=seed, progress=no_progress)
    finally:
        env.set_wrapper_attr("ncs_timeline", None)
    return timeline[:STEPS]  # a step of the wrapper may be several of the env


def _draw_chunks(panel: Axes, timeline: list[ActuatorStep]) -> None:
    """Draw each chunk's journey and use in a row of its own, from the top."""
    row_by_sending_step: dict[int, int] = {}
    for now, step in enumerate(timeline):
        if step.delay is None:
            continue
        row = len(row_by_sending_step) + 1
        row_by_sending_step[now] = row
        if step.delay == LOST:
            panel.plot([now], [row], **_STYLES["lost"])
        else:
            panel.plot([now, now + step.delay], [row, row], **_STYLES["under way"])
    for now, step in enumerate(timeline):
        if step.sent_at >= 0:
            row = row_by_sending_step[step.sent_at]
            style = _STYLES["playing" if step.is_planned else "used up"]
            panel.plot([now, now + 1], [row, row], **style)
    handles = [Line2D([], [], label=name, **style) for name, style in _STYLES.items()]
    panel.legend(handles=handles, loc="upper right")
    panel.set(ylabel="chunk", ylim=(len(row_by_sending_step) + 0.7, 0.3))
    panel.yaxis.set_major_locator(MaxNLocator(integer=True))
