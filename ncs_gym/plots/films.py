"""An animation of any env that renders, with the policies side by side."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ncs_gym import storage
from ncs_gym.checks import InputError
from ncs_gym.evaluation.evaluator import InEnv, play_all
from ncs_gym.loop.task import MAX_EPISODE_STEPS
from ncs_gym.reports.progress import no_progress
from ncs_gym.reports.tables import printable
from ncs_gym.user_envs.containers import AnyEnv, remote_of

MAX_FRAMES = 200
MAX_FILMS = 8
_FRAME_SECONDS = 0.06
_SHORTEST_FRAME_MS = 20  # viewers slow down anything faster
_PANEL = (360, 270)  # pixels
_CAPTION_HEIGHT = 26  # pixels


def save_films(policies: Mapping[str, InEnv], env: AnyEnv, seed: int, path: Path) -> None:
    """Save a GIF in about real time. A policy whose episode has ended keeps its last frame."""
    if not isinstance(env, gym.Env) or env.render_mode != "rgb_array":
        raise InputError(
            'an animation needs a single env that was made with render_mode="rgb_array"'
        )
    if len(policies) > MAX_FILMS:
        raise InputError(f"an animation's limit is {MAX_FILMS} policies: show fewer")
    remote = remote_of(env)
    assert remote is not None
    inner_step_seconds = remote.dt or 1 / (env.metadata.get("render_fps") or 30)
    step_seconds = inner_step_seconds * remote.send_every
    steps_a_frame = max(round(_FRAME_SECONDS / step_seconds), 1)
    films = []
    for name, placed in policies.items():
        camera = _Camera(env, name, steps_a_frame)
        filmed = {name: InEnv(placed.policy, [camera])}
        play_all(filmed, MAX_EPISODE_STEPS, episodes=1, first_seed=seed, progress=no_progress)
        films.append(camera.frames)
    milliseconds = max(round(1000 * step_seconds * steps_a_frame), _SHORTEST_FRAME_MS)
    save_gif(_side_by_side(films), milliseconds, path)


def _side_by_side(films: list[list[Image.Image]]) -> list[Image.Image]:
    width, height = films[0][0].size
    frames = []
    for index in range(max(map(len, films))):
        frame = Image.new("RGB", (width * len(films), height))
        for column, film in enumerate(films):
            frame.paste(film[min(index, len(film) - 1)], (column * width, 0))
        frames.append(frame)
    return frames


def save_gif(frames: Sequence[Image.Image], milliseconds: int, path: Path) -> None:
    first, *others = (frame.quantize(128, Image.Quantize.FASTOCTREE) for frame in frames)
    content = io.BytesIO()
    first.save(content, "GIF", save_all=True, append_images=others, duration=milliseconds, loop=0)
    storage.write_atomically(path, content.getvalue())


class _Camera(gym.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: gym.Env[Any, Any], name: str, steps_a_frame: int) -> None:
        super().__init__(env)
        self.frames: list[Image.Image] = []
        self._name = printable(name)
        self._steps_a_frame = steps_a_frame
        self._steps = 0
        self._return = 0.0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._shoot()
        return observation, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._steps += 1
        self._return += float(reward)
        if terminated:
            self._shoot(", terminated")
        elif truncated:
            self._shoot(", time is up")
        elif self._steps % self._steps_a_frame == 0:
            self._shoot()
        return observation, reward, terminated, truncated or len(self.frames) == MAX_FRAMES, info

    def _shoot(self, remark: str = "") -> None:
        picture = Image.fromarray(np.asarray(self.env.render()))
        picture.thumbnail(_PANEL)
        frame = Image.new(
            "RGB", (max(picture.width, 240) + 4, picture.height + _CAPTION_HEIGHT), "white"
        )
        frame.paste(picture, (2, _CAPTION_HEIGHT))
        caption = f"{self._name}: return {self._return:,.0f}{remark}"
        ImageDraw.Draw(frame).text((6, 4), caption, "black", ImageFont.load_default(15))
        self.frames.append(frame)
