"""Figures of the reports. This package needs the `plot` extra, and opens no window."""

from ncs_gym.plots.reports import figure_of
from ncs_gym.plots.style import save

__all__ = ["figure_of", "save"]
