"""How a report was made. It is shared, so it names files and never their folders."""

import platform
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from typing import Any

from ... import __version__
from ...engine.study import Study
from ...nuisance.plans import in_words

FORMAT = 1  # Of run.json.


@dataclass(frozen=True)
class Record:
    """The command or call, and every setting by its flag's name."""

    command: str
    settings: dict[str, Any]

    @property
    def level(self) -> str:
        return f"{100 * (1 - self.settings['alpha']):.4g}%"

    def json(self, study: Study) -> dict[str, Any]:
        inputs = [
            {"table": role} | (origin._asdict() if origin else dict.fromkeys(("name", "sha256")))
            for role, origin in zip(("study", "target"), study.labels.origins, strict=False)
        ]
        return {
            "format": FORMAT,
            "command": self.command,
            "versions": versions(),
            "seed": study.seed,
            "inputs": inputs,
            "settings": self.settings,
        }


@cache
def versions() -> dict[str, str]:
    libraries = ("jax", "jaxlib", "flax", "optax", "numpy", "scipy", "pandas")
    own = {"jaxsens": __version__, "Python": platform.python_version()}
    return own | {name: version(name) for name in libraries}


def fit_settings(study: Study) -> dict[str, Any]:
    """What a fit remembers of the arguments that made it."""
    labels, plan = study.labels, study.plan
    return {
        "outcome": labels.outcome,
        "treatment": labels.treatment,
        "covariates": list(dict.fromkeys(column.covariate for column in labels.columns)),
        "population": study.weighting.population,
        "learner": in_words(plan),
        "folds": plan and plan.folds,
        "repeats": plan and plan.repeats,
        "thresholds": int(study.thresholds.size),
        "horizon": study.horizon,
        "balance": study.weighting.balance,
    }
