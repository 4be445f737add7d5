"""Simulation sweeps over designs with known truth, and the paper's experiments."""

from .design import Data, Design, Method, Sweep, Truth
from .paper.audit import audit
from .paper.experiments import experiment
from .planning import sample_size
from .running.devices import sharded_one_step
from .running.runner import read, replications, run

__all__ = [
    "Data",
    "Design",
    "Method",
    "Sweep",
    "Truth",
    "audit",
    "experiment",
    "read",
    "replications",
    "run",
    "sample_size",
    "sharded_one_step",
]
