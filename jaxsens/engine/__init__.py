"""A whole analysis as pure JAX functions, from rows to limits. It is the code that `Fit` runs.

They take the key first, and work under `jit`, `vmap` and `shard_map` with no host callback. Wrong
shapes raise when they are traced; wrong values give NaN and `reliable=False`. Only the names in
`__all__` are public.
"""

from .answers import Breakdown, Limits, Regions
from .building import fit, from_nuisances
from .data import Data
from .model import Model
from .questions import ate, breakdown, frontier, means, qte, risk, survival

__all__ = [
    "Breakdown",
    "Data",
    "Limits",
    "Model",
    "Regions",
    "ate",
    "breakdown",
    "fit",
    "from_nuisances",
    "frontier",
    "means",
    "qte",
    "risk",
    "survival",
]
