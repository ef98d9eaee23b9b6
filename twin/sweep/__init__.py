"""Many runs, on one machine or a cluster."""

from twin.sweep.runner import redraw, run_sweep

__all__ = ["redraw", "run_sweep"]
