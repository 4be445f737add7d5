"""Checks on nuisances that the user has estimated."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from .columns import convert
from .columns.cells import interpret
from .labels import Labels
from .prepare import Prepared
from .sample import Sample
from .table import Table, Wanted
from .units import arrange

_ROUNDING = 1e-6


def _array(name: str, values: Any, shape: tuple[int | None, ...]) -> np.ndarray:
    try:
        # A copy, so that the fit does not change when the caller's array does.
        array = np.array(
            values, np.float32 if getattr(values, "dtype", None) == "float32" else float
        )
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers.") from None
    fits = array.ndim == len(shape) and all(
        a in (None, b) for a, b in zip(shape, array.shape, strict=True)
    )
    if not fits or array.size == 0:
        wanted = ", ".join("rows" if size is None else str(size) for size in shape)
        raise InputError(f"{name} must have shape [{wanted}]; got {list(array.shape)}.")
    _require(name, array, np.isfinite(array), "must be finite, with no NaN")
    return array


def _require(name: str, array: np.ndarray, fine: np.ndarray, rule: str) -> None:
    if not fine.all():
        at = np.unravel_index(fine.argmin(), fine.shape)
        raise InputError(f"{name} {rule}, but {name}{list(map(int, at))} is {array[at]:g}.")


def _cdf(name: str, values: Any, rows: int | None, thresholds: int) -> np.ndarray:
    cdf = _array(name, values, (2, rows, thresholds))
    _require(name, cdf, (cdf >= -_ROUNDING) & (cdf <= 1 + _ROUNDING), "must lie in [0, 1]")
    rule = "must not decrease along the thresholds (np.sort on the last axis repairs that)"
    _require(name, cdf, np.diff(cdf) >= -_ROUNDING, rule)
    return cdf


def _propensity(name: str, values: Any, rows: int) -> np.ndarray:
    e = _array(name, values, (rows,)).astype(float)
    _require(name, e, (e > 0) & (e < 1), "must lie strictly between 0 and 1")
    return e


def _table(name: str, values: Any, rows: int) -> Table:
    if np.shape(values) != (rows,):
        raise InputError(f"{name} must have shape [{rows}]; got {list(np.shape(values))}.")
    wanted = Wanted({name}, frozenset({name} if "cluster" in name else ()))
    table = interpret(
        Table(pd.DataFrame({name: np.asarray(values)}), "the arrays"), wanted, from_file=False
    )
    gaps = table.column(name).isna()
    if gaps.any():
        raise InputError(f"{table.first(name, gaps)}. Fill or remove missing values.")
    return table


def _weights(name: str, values: Any, rows: int) -> np.ndarray:
    weight = convert.weights(_table(name, np.ones(rows) if values is None else values, rows), name)
    return np.asarray(weight / weight.sum())


def check_support(support: Any, outcome: np.ndarray) -> np.ndarray:
    """The outcome's declared limits, infinite where there is none."""
    try:
        low, high = (None, None) if support is None else support
        ends = np.array([-np.inf if low is None else low, np.inf if high is None else high], float)
    except (TypeError, ValueError):
        raise InputError(
            f"support must be a pair (low, high), either of which may be None; got {support!r}."
        ) from None
    if not ends[0] <= outcome.min() <= outcome.max() <= ends[1]:
        raise InputError(
            f"The outcome runs from {outcome.min():g} to {outcome.max():g}, outside the declared "
            f"support ({ends[0]:g}, {ends[1]:g}). Widen the support."
        )
    return ends


@dataclass(frozen=True, kw_only=True)
class Predictions:
    """One sample's arguments to `from_nuisances`; `prefix` starts their names."""

    cdf: Any
    propensity: Any
    weights: Any
    cluster: Any
    prefix: str = ""


@dataclass(frozen=True, kw_only=True)
class Observations:
    """The source's other arguments to `from_nuisances`."""

    outcome: Any
    treatment: Any
    density_ratio: Any
    event: Any
    followed: Any


class Supplied(NamedTuple):
    """Checked predictions, with rows on the last axis; `followed` is None without censoring."""

    cdf: np.ndarray
    propensity: np.ndarray
    density_ratio: np.ndarray
    followed: np.ndarray | None


def _censoring(seen: Observations, outcome: np.ndarray, count: int) -> tuple[Any, Any]:
    if (seen.event is None) != (seen.followed is None):
        raise InputError("Censored times need both event and followed.")
    if seen.event is None:
        return None, None
    _require("outcome", outcome, outcome >= 0, "is a time, so it must not be negative")
    event = _array("event", seen.event, outcome.shape)
    _require("event", event, (event == 0) | (event == 1), "must be 0 or 1")
    followed = _array("followed", seen.followed, (outcome.size, count))
    _require("followed", followed, (followed >= 0) & (followed <= 1), "must lie in [0, 1]")
    _require(
        "followed", followed, np.diff(followed) <= _ROUNDING, "must not rise along the thresholds"
    )
    return event == 1, followed.T


def prepare_arrays(
    seen: Observations,
    source: Predictions,
    target: Predictions,
    thresholds: np.ndarray,
    known: bool,
) -> tuple[Prepared, Supplied]:
    """The sample and its nuisances from `from_nuisances`'s arguments."""
    needed = {
        "density_ratio": seen.density_ratio,
        "target_cdf": target.cdf,
        "target_propensity": target.propensity,
    }
    absent = [name for name, value in needed.items() if value is None]
    transported = len(absent) < 3 or target.weights is not None or target.cluster is not None
    if transported and absent:
        raise InputError(
            f"A target sample needs {', '.join(needed)}; also give {', '.join(absent)}."
        )
    outcome = _array("outcome", seen.outcome, (None,)).astype(float)
    n, ratio = outcome.size, np.ones(outcome.size)
    treatment, _ = convert.treatment(
        _table("treatment", seen.treatment, n), "treatment", None, None, []
    )
    if transported:
        ratio = _array("density_ratio", seen.density_ratio, (n,)).astype(float)
        _require("density_ratio", ratio, ratio >= 0, "must not be negative")
    event, followed = _censoring(seen, outcome, thresholds.size)

    parts = []
    for given in (source, target)[: 1 + transported]:
        cdf = _cdf(given.prefix + "cdf", given.cdf, None if given.prefix else n, thresholds.size)
        size, name = cdf.shape[1], given.prefix + "cluster"
        e = _propensity(given.prefix + "propensity", given.propensity, size)
        weight = _weights(given.prefix + "weights", given.weights, size)
        cluster = (
            None
            if given.cluster is None
            else convert.levels(_table(name, given.cluster, size).column(name))[0]
        )
        rows, unit, _ = arrange(weight, cluster=cluster)
        parts.append((cdf.swapaxes(1, 2)[..., rows], e[rows], weight[rows], unit, rows, size))
    cdfs, e, weight, unit, rows, sizes = zip(*parts, strict=True)
    e, weight = np.concatenate(e), np.concatenate(weight)

    def of_source(values: Any, fill: float = 0) -> Any:
        if values is None:
            return None
        room = [(0, 0)] * (values.ndim - 1) + [(0, e.size - rows[0].size)]
        return np.pad(values[..., rows[0]], room, constant_values=fill)

    sample = Sample(
        x=np.zeros((e.size, 0), np.float32), cell=np.zeros(e.size, np.int32),
        treatment=of_source(treatment), outcome=of_source(outcome), event=of_source(event),
        weight=weight, unit=np.concatenate(unit), propensity=e if known else None,
        position=np.concatenate(rows), n_source=rows[0].size,
        units=tuple(int(u[-1]) + 1 for u in unit),
    )  # fmt: skip
    cdf = np.ascontiguousarray(np.concatenate(cdfs, 2))
    supplied = Supplied(cdf, e, of_source(ratio, 1), of_source(followed, 1))
    return Prepared(sample, Labels(rows=sizes, lengths=sizes), ()), supplied
