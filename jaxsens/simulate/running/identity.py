"""What tells one sweep from another, so that a folder never mixes two."""

import hashlib
import inspect
import json
import re
from dataclasses import fields
from typing import Any

import jax
import numpy as np

from ...nuisance.learners.adapter import Adapter
from ...nuisance.plans import describe
from ..design import Method, Sweep
from ..scoring.oracle import Oracle


def _without_addresses(value: Any) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _code(function: Any) -> str:
    """Its source, where that can be read, and any arguments that were bound to it."""
    inner = getattr(function, "func", function)
    try:
        source = inspect.getsource(inner)
    except (OSError, TypeError):
        source = ""
    return hashlib.sha256((source + _without_addresses(function)).encode()).hexdigest()[:16]


def _method(method: Method) -> dict[str, Any]:
    learners = [
        describe(v)
        | ({"settings": _without_addresses(v.estimator)} if isinstance(v, Adapter) else {})
        for v in method._plan().learners[:3]
    ]
    analysis = method.analysis and _code(method.analysis)
    return vars(method) | {
        "learner": learners,
        "balance": method.balance is not False,
        "analysis": analysis,
    }


def settings_of(sweep: Sweep) -> dict[str, Any]:
    """All that the results depend on, as JSON data."""
    settings, design = {f.name: getattr(sweep, f.name) for f in fields(sweep)}, sweep.design
    settings.update(design=design.name, thresholds=design.thresholds, true_pair=design.true_pair)
    settings.update(oracle_points=design.oracle_points, pairs=np.array(sweep.pairs, float))
    settings.update(among=design.among, grid=list(sweep.grid or ()), points=sweep._points)
    settings["methods"] = list(map(_method, sweep.methods))
    return dict(json.loads(json.dumps(settings, default=lambda value: np.asarray(value).tolist())))


def probe(data: Any, truth: Oracle | None) -> list[float]:
    """Moments of one draw and of the truth."""
    parts = jax.tree.leaves((data, truth and truth.curves))
    parts = [np.nan_to_num(np.asarray(part, float), posinf=0, neginf=0) for part in parts]
    return [float(m) for part in parts if part.size for m in (part.mean(), part.std())]
