"""Draws an episode: the frame, and the window that shows it. Needs the `plot` extra."""
