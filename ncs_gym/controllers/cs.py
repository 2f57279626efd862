"""CS: the yardstick without a network."""

from ncs_gym.controllers.repeat import Repeat


class TransparentLink(Repeat):
    """The harness and the analysis run it on the true state, with zero delay and no loss."""
