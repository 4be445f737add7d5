"""A grid of a design's parameters."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError

Point = dict[str, Any]
# The results' own columns.
_TAKEN = (
    "design", "n_source", "n_target", "method", "gamma", "lam", "replication", "replications",
    "tau", "arm", "time", "lower", "upper", "ci_lower", "ci_upper", "true_lower", "true_upper",
    "reliable", "error", "failed", "coverage", "power", "width", "bias", "rmse",
)  # fmt: skip


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _values(name: str, given: Any) -> tuple[Any, ...]:
    listed = not isinstance(given, str) and hasattr(given, "__len__") and len(given) > 0
    values = [v.item() if getattr(v, "shape", None) == () else v for v in given] if listed else []
    plain = (math.isfinite(v) if is_number(v) else isinstance(v, str | bool | None) for v in values)
    if not listed or not all(plain):
        raise InputError(
            f"grid[{name!r}] must be a list of finite numbers, words, or True and False; got "
            f"{given!r:.80}."
        )
    return tuple(dict.fromkeys(values))


def check_grid(grid: Any, design: Any) -> dict[str, tuple[Any, ...]]:
    if grid is None:
        return {}
    if not isinstance(grid, Mapping):
        raise InputError("grid must be a dict from parameters' names to lists of their values.")
    for name in grid:
        if not isinstance(name, str) or name in _TAKEN:
            raise InputError(f"{name!r} cannot name a grid's parameter. Choose another name.")
    for part, count in (("sample", 3), ("truth", 2)):
        try:
            if grid and (function := getattr(design, part)) is not None:
                inspect.signature(function).bind(*np.zeros(count), **grid)
        except TypeError as error:
            raise InputError(f"The design's {part} must take the grid's names: {error}.") from None
    return {name: _values(name, values) for name, values in grid.items()}
