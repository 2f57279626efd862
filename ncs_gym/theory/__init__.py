"""Exact answers for a linear plant. docs/theory/costs.md has the equations.

Functions that take a `Task` (`env.unwrapped.task`) work in the env's own units: ψ is the
observation, and a packet U is the action.
"""

from ncs_gym.theory.age import age_transitions, stationary_age_law
from ncs_gym.theory.augmented import AugmentedModel, TooLargeError
from ncs_gym.theory.laws import AgeGains, LinearLaw
from ncs_gym.theory.loops import closed_loop
from ncs_gym.theory.moments import ClosedLoop
from ncs_gym.theory.riccati import NotStabilisableError, cost_floor, finite_horizon_gains
from ncs_gym.theory.stability import UndecidedError, mean_square_radius
from ncs_gym.theory.stationary import stationary_gains
from ncs_gym.theory.true_age import age_chain, age_law

__all__ = [
    "AgeGains",
    "AugmentedModel",
    "ClosedLoop",
    "LinearLaw",
    "NotStabilisableError",
    "TooLargeError",
    "UndecidedError",
    "age_chain",
    "age_law",
    "age_transitions",
    "closed_loop",
    "cost_floor",
    "finite_horizon_gains",
    "mean_square_radius",
    "stationary_age_law",
    "stationary_gains",
]
