"""The `ncs-gym` command: arguments and printing only."""

from ncs_gym.cli.main import main

__all__ = ["main"]
