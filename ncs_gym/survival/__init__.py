"""Decides whether a run has lost its plant: by a crash, by running away, or by not settling."""
