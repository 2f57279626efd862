"""When each chunk was sent, arrived and acted, for an env behind `networked`."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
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
from ncs_gym.user_envs.containers import descriptions

STEPS, _MOST_ENTRIES = 60, 3
_STYLES: dict[str, dict[str, Any]] = {
    "under way": {"color": "gray", "linestyle": ":"},
    "playing": {"color": "#0072B2", "linewidth": 5, "solid_capstyle": "butt"},
    "used up": {"color": "#E69F00", "linewidth": 5, "solid_capstyle": "butt"},
    "lost": {"color": "firebrick", "linestyle": "", "marker": "x"},
}


def timeline_figure(policies: Mapping[str, InEnv], env: Any, seed: int) -> Figure:
    """The first steps of one episode. The chunks are those of the policy that lasts longest."""
    if not isinstance(env, gym.Env):
        raise InputError("a timeline needs a single env")
    timelines: dict[str, list[ActuatorStep]] = {name: [] for name in policies}
    try:
        for name, placed in policies.items():
            env.set_wrapper_attr("ncs_timeline", timelines[name])
            short = InEnv(placed.policy, [gym.wrappers.TimeLimit(env, STEPS)])
            play_all({name: short}, STEPS, 1, seed, no_progress)
    finally:
        env.set_wrapper_attr("ncs_timeline", None)
    described, longest = descriptions(env)[0], max(timelines.values(), key=len)[:STEPS]
    entries = min(longest[0].action.size, _MOST_ENTRIES)
    title = env_title(str(described.name), described.keywords)
    figure, (chunks, *actions) = panels(title, 1 + entries, 1, (9, 3.5 + 2 * entries), sharex=True)
    _draw_chunks(chunks, longest)
    for name, colour in colours(timelines).items():
        values = np.array([own.action.ravel() for own in timelines[name][:STEPS]])
        for entry, panel in enumerate(actions):
            panel.stairs(values[:, entry], baseline=None, color=colour, lw=1.5, label=text(name))
            panel.set_ylabel(f"action[{entry}] that acts")
    actions[0].legend()
    actions[-1].set(xlabel="step of the env", xlim=(-0.5, len(longest)))
    return figure


def _draw_chunks(panel: Any, timeline: list[ActuatorStep]) -> None:
    sends = [(step, own.delay) for step, own in enumerate(timeline) if own.delay is not None]
    rows = {step: row for row, (step, _) in enumerate(sends, 1)}
    for step, delay in sends:
        ends = [step] if delay == LOST else [step, step + delay]
        panel.plot(
            ends, [rows[step]] * len(ends), **_STYLES["lost" if delay == LOST else "under way"]
        )
    for step, own in enumerate(timeline):
        if own.sent_at >= 0:
            style = _STYLES["playing" if own.is_planned else "used up"]
            panel.plot([step, step + 1], [rows[own.sent_at]] * 2, **style)
    panel.legend(
        handles=[Line2D([], [], label=name, **own) for name, own in _STYLES.items()],
        loc="upper right",
    )
    panel.set(ylabel="chunk", ylim=(len(sends) + 0.7, 0.3))
    panel.yaxis.set_major_locator(MaxNLocator(integer=True))
