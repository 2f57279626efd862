"""An animation of any env that renders, with the policies side by side."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
from PIL import Image, ImageDraw, ImageFont

from ncs_gym import storage
from ncs_gym.checks import InputError
from ncs_gym.evaluation.evaluator import InEnv, play_all
from ncs_gym.loop.task import MAX_EPISODE_STEPS
from ncs_gym.reports.progress import no_progress
from ncs_gym.reports.tables import printable
from ncs_gym.user_envs.containers import remote_of

MAX_FRAMES, MAX_FILMS = 200, 8
_FRAME_SECONDS, _PANEL, _CAPTION = 0.06, (360, 270), 26


def save_films(policies: Mapping[str, InEnv], env: Any, seed: int, path: Path) -> None:
    """In about real time. A policy whose episode has ended keeps its last frame."""
    if not isinstance(env, gym.Env) or env.render_mode != "rgb_array":
        raise InputError(
            'an animation needs a single env that was made with render_mode="rgb_array"'
        )
    if len(policies) > MAX_FILMS:
        raise InputError(f"an animation's limit is {MAX_FILMS} policies: show fewer")
    remote = remote_of(env)
    assert remote is not None
    seconds = (remote.dt or 1 / (env.metadata.get("render_fps") or 30)) * remote.send_every
    stride, films = max(round(_FRAME_SECONDS / seconds), 1), []
    for name, placed in policies.items():
        camera = _Camera(env, name, stride)
        play_all({name: InEnv(placed.policy, [camera])}, MAX_EPISODE_STEPS, 1, seed, no_progress)
        films.append(camera.frames)
    frames, (width, height) = [], films[0][0].size
    for index in range(max(map(len, films))):
        frames.append(Image.new("RGB", (width * len(films), height)))
        for column, film in enumerate(films):
            frames[-1].paste(film[min(index, len(film) - 1)], (column * width, 0))
    save_gif(frames, max(round(1000 * seconds * stride), 20), path)


def save_gif(frames: Sequence[Image.Image], milliseconds: int, path: Path) -> None:
    first, *others = (frame.quantize(128, Image.Quantize.FASTOCTREE) for frame in frames)
    content = io.BytesIO()
    first.save(content, "GIF", save_all=True, append_images=others, duration=milliseconds, loop=0)
    storage.write_atomically(path, content.getvalue())


class _Camera(gym.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: gym.Env[Any, Any], name: str, stride: int) -> None:
        super().__init__(env)
        self._name, self._stride, self._steps, self._return = printable(name), stride, 0, 0.0
        self.frames: list[Image.Image] = []

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        outcome = self.env.reset(seed=seed, options=options)
        self._shoot("")
        return outcome

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._steps, self._return = self._steps + 1, self._return + float(reward)
        if terminated or truncated or self._steps % self._stride == 0:
            self._shoot(", terminated" if terminated else ", time is up" if truncated else "")
        return observation, reward, terminated, truncated or len(self.frames) == MAX_FRAMES, info

    def _shoot(self, remark: str) -> None:
        pixels: Any = self.env.render()
        picture = Image.fromarray(pixels)
        picture.thumbnail(_PANEL)
        frame = Image.new("RGB", (max(picture.width, 240) + 4, picture.height + _CAPTION), "white")
        frame.paste(picture, (2, _CAPTION))
        caption = f"{self._name}: return {self._return:,.0f}{remark}"
        ImageDraw.Draw(frame).text((6, 4), caption, "black", ImageFont.load_default(15))
        self.frames.append(frame)
