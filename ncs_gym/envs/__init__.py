"""Gymnasium faces on the loop: single and vector envs, wrappers and rendering."""
