"""Sharp bounds on transported treatment effects under confounding (Γ) and outcome shift (Λ).

Names resolve on first use, so the kernels load JAX alone and `--help` loads neither.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# These must see the files as they are imported, and any fork that precedes the first analysis.
from .runtime import edition as _edition  # noqa: F401
from .runtime import forks as _forks  # noqa: F401

if TYPE_CHECKING:
    from . import datasets, engine, kernels, simulate
    from .api.build import fit, from_nuisances, load
    from .api.fit import Fit
    from .data.formats.read import File
    from .data.summary import Summary
    from .errors import AnalysisWarning, InputError
    from .nuisance.learners.linear import Linear
    from .nuisance.learners.mlp import MLP
    from .results.diagnostics import Diagnostics
    from .results.frontier import Frontier
    from .results.tables import Arms, Calibration, Effects, Envelopes, Quantiles, Shift, Survival

__version__ = "0.3.0"

__all__ = [
    "AnalysisWarning",
    "Arms",
    "Calibration",
    "Diagnostics",
    "Effects",
    "Envelopes",
    "File",
    "Fit",
    "Frontier",
    "InputError",
    "Linear",
    "MLP",
    "Quantiles",
    "Shift",
    "Summary",
    "Survival",
    "datasets",
    "engine",
    "fit",
    "from_nuisances",
    "kernels",
    "load",
    "simulate",
]

_HOMES = {
    "fit": "api.build",
    "from_nuisances": "api.build",
    "load": "api.build",
    "Summary": "data.summary",
    "Arms": "results.tables",
    "Shift": "results.tables",
    "Survival": "results.tables",
    "File": "data.formats.read",
    "AnalysisWarning": "errors",
    "InputError": "errors",
    "Fit": "api.fit",
    "Calibration": "results.tables",
    "Diagnostics": "results.diagnostics",
    "Frontier": "results.frontier",
    "Effects": "results.tables",
    "Envelopes": "results.tables",
    "Quantiles": "results.tables",
    "Linear": "nuisance.learners.linear",
    "MLP": "nuisance.learners.mlp",
}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:  # Hidden from type checkers, so that they still catch a misspelt name.

    def __getattr__(name: str) -> Any:
        if name in _HOMES:
            return getattr(import_module(f".{_HOMES[name]}", __name__), name)
        if name in __all__:
            return import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
