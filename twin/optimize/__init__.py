"""Channels to a design: Algorithm 1, the fast solver and the baselines. It knows no scene and no file."""

from twin.optimize.schemes import check_settings, solve

__all__ = ["check_settings", "solve"]
