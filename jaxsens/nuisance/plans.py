"""From the `learner` argument to a plan, and a plan to and from plain data."""

import sys
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, NoReturn

from ..errors import InputError, check_choice, check_count
from .crossfit import Plan
from .folds import Learner
from .learners.adapter import Adapter, is_estimator
from .learners.cells import Cells
from .learners.linear import Linear
from .learners.mlp import MLP, Auto

NUISANCES = ("cdf", "propensity", "density_ratio", "censoring")
_BUILT_IN: dict[str, Any] = {"auto": Auto, "mlp": MLP, "linear": Linear, "cells": Cells}


@dataclass(frozen=True)
class Unsaved:
    """Stands in a loaded fit for a learner that held the user's own code."""

    name: str

    def _refuse(self, *_: Any) -> NoReturn:
        raise InputError(
            f"This needs to refit, but the learner ({self.name}) is code, which a saved fit "
            "does not hold. Pass it again: jaxsens.load(path, learner=...)."
        )

    probability = cdf = hazard = _refuse


def _resolve(learner: Any) -> Learner:
    if isinstance(learner, str):
        check_choice("learner", learner, _BUILT_IN)
        return _BUILT_IN[learner]()
    if isinstance(learner, MLP | Linear | Cells | Adapter):
        return learner
    nnx = sys.modules.get("flax.nnx")
    if nnx is not None and isinstance(learner, type) and issubclass(learner, nnx.Module):
        return MLP(network=learner)
    if is_estimator(learner):
        return Adapter(learner)
    raise InputError(
        f"Cannot use {learner!r:.80} as a learner. Give 'auto', 'mlp', 'linear', 'cells', an "
        "estimator object with fit and predict, or a Flax module's class (not an instance, "
        "since each fold seeds its own) that is built as Module(inputs, outputs, rngs=rngs)."
    )


def make_plan(learner: Any, folds: int = 5, repeats: int = 1) -> Plan:
    """One learner for all nuisances, or a mapping from their names.

    Those left out get `auto`, but censoring gets the propensity's learner.
    """
    if isinstance(learner, Mapping):
        for name in learner:
            check_choice("Each key of learner", name, NUISANCES)
    chosen = learner if isinstance(learner, Mapping) else dict.fromkeys(NUISANCES, learner)
    learners: dict[str, Any] = {name: _resolve(chosen.get(name, "auto")) for name in NUISANCES[:3]}
    learners["censoring"] = _resolve(chosen.get("censoring", learners["propensity"]))
    least = 1 if all(learner == Cells() for learner in learners.values()) else 2
    folds, repeats = (
        check_count("folds", folds, least, 100),
        check_count("repeats", repeats, 1, 100),
    )
    return Plan(**learners, folds=folds, repeats=repeats)


def uses_cells(plan: Plan) -> bool:
    return Cells() in plan.learners


def describe(learner: Any) -> dict[str, Any]:
    """The learner as JSON data; code is recorded by name alone."""
    if isinstance(learner, Adapter):
        return {"kind": "custom", "name": type(learner.estimator).__name__}
    if isinstance(learner, Unsaved):
        return {"kind": "custom", "name": learner.name}
    kind = type(learner).__name__.lower()
    if getattr(learner, "network", None) or getattr(learner, "basis", None):
        return {"kind": "custom", "name": f"{kind} with the user's function"}
    return {"kind": kind, **asdict(learner)}


def in_words(plan: Plan | None) -> str:
    """The learner's name, or each nuisance's if they differ."""
    if plan is None:
        return "supplied predictions"
    described = map(describe, plan.learners)
    names = [str(found.get("name", found["kind"])) for found in described]
    each = ", ".join(f"{role}={name}" for role, name in zip(NUISANCES, names, strict=True))
    return each if len(set(names)) > 1 else names[0]


def restore(description: dict[str, Any]) -> Any:
    """The inverse of `describe`."""
    settings = dict(description)
    return (_BUILT_IN | {"custom": Unsaved})[settings.pop("kind")](**settings)
