"""Smooth shapes with Pillow, which needs no display. Points are (x, y) in pixels, y downwards."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ncs_gym.checks import Array

_SCALE = 2  # Pillow does not smooth edges, so we draw large and shrink

Point = tuple[float, float]


@functools.cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(size * _SCALE)


def _enlarged(points: Sequence[Point]) -> list[Point]:
    return [(_SCALE * x, _SCALE * y) for x, y in points]


class Canvas:
    def __init__(self, width: int, height: int) -> None:
        self._image = Image.new("RGB", (width * _SCALE, height * _SCALE), "white")
        self._pen = ImageDraw.Draw(self._image)

    def box(self, corners: Sequence[float], colour: str) -> None:
        """Fill the rectangle whose `corners` are left, top, right and bottom."""
        self._pen.rectangle([_SCALE * edge for edge in corners], colour)

    def dot(self, centre: Point, radius: float, colour: str) -> None:
        x, y = centre
        corners = (x - radius, y - radius, x + radius, y + radius)
        self._pen.ellipse([_SCALE * edge for edge in corners], colour)

    def line(self, points: Sequence[Point], colour: str, width: int) -> None:
        self._pen.line(_enlarged(points), colour, _SCALE * width)

    def arrow(self, start: float, end: float, y: float, colour: str) -> None:
        self.line([(start, y), (end, y)], colour, width=5)
        head = [(end, y - 7), (end + math.copysign(10, end - start), y), (end, y + 7)]
        self._pen.polygon(_enlarged(head), colour)

    def text(self, at: Point, words: str, colour: str, size: int, anchor: str = "lm") -> float:
        """Draw `words`, and return their width. Pillow's `anchor` "lm" is their left middle."""
        words = " ".join(words.splitlines())
        font = _font(size)
        x, y = at
        self._pen.text((_SCALE * x, _SCALE * y), words, fill=colour, font=font, anchor=anchor)
        return float(self._pen.textlength(words, font)) / _SCALE

    def pixels(self) -> Array:
        return np.array(self._image.reduce(_SCALE))
