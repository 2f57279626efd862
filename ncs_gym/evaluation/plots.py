"""The released name of `ncs_gym.plots`."""

from ncs_gym.plots import figure_of, save

__all__ = ["figure_of", "save"]
