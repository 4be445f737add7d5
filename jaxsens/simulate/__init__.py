"""Simulation sweeps over designs with known truth, and the paper's experiments."""

from .audit import audit
from .design import Data, Design, Method, Sweep, Truth
from .devices import sharded_one_step
from .experiments import experiment
from .runner import read, run

__all__ = [
    "Data",
    "Design",
    "Method",
    "Sweep",
    "Truth",
    "audit",
    "experiment",
    "read",
    "run",
    "sharded_one_step",
]
