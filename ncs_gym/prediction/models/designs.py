"""The shape of a neural model, and how it is trained."""

from typing import NamedTuple


class Design(NamedTuple):
    width: int
    layers: int
    unrolled_steps: int
    """The loss covers predictions over so many steps."""
    batch: int
    learning_rate: float
    margin: float | None
    """Predictions stay within the data's range, widened by this share on each side."""
    whitens: bool = False
    """Whether the inputs are decorrelated for the training."""


WIDE = Design(width=256, layers=3, unrolled_steps=3, batch=192, learning_rate=8e-3, margin=None)
"""The design for a fit with a given number of steps, whose results are released."""
DEEP = Design(width=192, layers=5, unrolled_steps=1, batch=512, learning_rate=1e-2, margin=0.5)
"""The design for "auto". In equal time it errs a quarter less than `WIDE` on a fast HalfCheetah."""
ON_STACKS = DEEP._replace(whitens=True)
"""The design for stacks. Their frames are nearly equal, and the small differences matter."""
