"""From `Data` to a `Sample`, in a trace. Wrong shapes raise; wrong values are only marked."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..data.sample import OTHER_ARM, Sample
from ..data.tilt import tilt
from ..errors import InputError, check_count
from ..runtime.arrays import Array, dense_codes, matmul, segment_max
from ..runtime.limits import MAX_CELLS
from .data import Data
from .reliability.overlap import ranges

_SHARED = ("weights", "counts", "cluster", "strata", "propensity", "member")
_OUTCOMES = ("treatment", "outcome", "event", "competing", "observed")


def check_shape(name: str, values: Any, *shape: int | str) -> Array:
    """The values as an array. A size that is a word may be any."""
    got = jnp.shape(values := jnp.asarray(values))
    fits = (a == b or isinstance(a, str) and b > 0 for a, b in zip(shape, got, strict=False))
    if len(got) != len(shape) or not all(fits):
        fix = " Wrap a single value as [value]." * (not got) + " For one column, add [:, None]." * (
            len(got) == 1 and len(shape) == 2
        )
        wanted = ", ".join(map(str, shape))
        raise InputError(f"{name} must have shape [{wanted}]; got {list(got)}.{fix}")
    return values


class _Part(NamedTuple):
    """One sample's columns by name, in the order of `rows`, and whether they can be used."""

    columns: dict[str, Array]
    rows: Array
    units: int
    valid: Array


def _static(data: Data, name: str, column: str) -> int:
    if getattr(data, name) is None:
        raise InputError(
            f"{column} is traced, so shapes cannot be read from it. Give Data({name}=)."
        )
    return check_count(name, getattr(data, name), 1, 10**9)


def _part(data: Data, own: str, x: Array) -> _Part:
    """`own` starts the names of its fields."""
    size, given = len(x), {"x": x}
    for name in _SHARED + _OUTCOMES * (not own):
        values = getattr(data, own + name)
        if name == "propensity" and values is None and not np.ndim(data.propensity):
            values = data.propensity
        if name == "propensity" and values is not None and not jnp.ndim(values):
            values = jnp.full(size, values)
        if values is not None:
            given[name] = check_shape(own + name, values, size)
    weight, count = (given.get(name, jnp.ones(size)).astype(float) for name in _SHARED[:2])
    valid = (weight >= 0).all() & ((count >= 0) & (count % 1 == 0)).all()
    rows, units = jnp.arange(size), size
    if "cluster" in given:
        units, unit = _static(data, own + "clusters", own + "cluster"), given["cluster"]
        if units > size:
            raise InputError(f"{own}cluster has {units} codes for {size} rows. Number them from 0.")
        valid &= ((unit >= 0) & (unit < units) & (unit % 1 == 0)).all()
        given["unit"], weight = unit.astype(np.int32).clip(0, units - 1), weight * count
        if "strata" in given:
            of_unit = segment_max(1.0 * dense_codes(given["strata"]), given["unit"], units)
            valid &= (of_unit[given["unit"]] == dense_codes(given["strata"])).all()
        if units == size:  # Then each row must be a unit of its own.
            valid &= (jnp.sort(unit) == rows).all()
            given["unit"] = rows
    elif "counts" in given:  # Independent people are written out, a row each.
        units = _static(data, own + "people", own + "counts")
        valid &= count.sum() <= units
        rows = jnp.repeat(rows, count.astype(int), total_repeat_length=units)
        given, weight = {k: v[rows] for k, v in given.items() if k != "counts"}, weight[rows]
        weight = weight * (np.arange(units) < count.sum())
    if "strata" in given:
        valid &= jnp.isfinite(given["strata"]).all()
        given["strata"] = dense_codes(given["strata"])
    given |= {"weights": weight / weight.sum(), "unit": given.get("unit", jnp.arange(units))}
    return _Part(given, rows, units, valid & jnp.isfinite(given["weights"]).all())


def _scales(x: Array, weight: Array) -> Array:
    """Each column's centre and scale, [2, d]."""
    low, high = ranges(x, weight > 0)
    centre = matmul(weight, x) / weight.sum()
    # Standardising a rare indicator would turn its few rows into outliers.
    two_valued = ((x == low) | (x == high) | (weight == 0)[:, None]).all(0)
    spread = jnp.sqrt(matmul(weight, (x - centre) ** 2) / weight.sum())
    return jnp.stack([centre, jnp.where(two_valued, (high - low) / 2, spread)])


def _departure(data: Data, x: Array, weight: Array) -> tuple[Array, Array]:
    """Each row's moments less a summary's, and whether some tilt of the study reaches them."""
    table = x - check_shape("target_means", data.target_means, x.shape[1])
    if data.target_sds is not None:
        sds = check_shape("target_sds", data.target_sds, x.shape[1])
        table = jnp.concatenate([table, table**2 - sds**2], 1)
    table = jnp.nan_to_num(table)
    table = table / jnp.sqrt(matmul(weight, table**2)).clip(1e-12)
    gap = abs(matmul(weight * tilt(table, weight), table)).max()
    return table, gap < max(1e-4, 10 * np.finfo(table.dtype).eps ** 0.5)


def _check_design(data: Data, has_target: bool) -> None:
    if data.competing is not None and data.event is None:
        raise InputError("competing needs event, which marks the event that results are about.")
    if data.target_means is not None and has_target:
        raise InputError("Give the target as rows or as target_means, but not as both.")
    for name in ("sds", "size", *_SHARED):
        needs = "target_means" if name in ("sds", "size") else "target_x"
        present = data.target_means is not None if needs == "target_means" else has_target
        if getattr(data, "target_" + name) is not None and not present:
            raise InputError(f"target_{name} needs {needs}.")
    for name in ("propensity", "member") if has_target else ():
        own, other = getattr(data, name), getattr(data, "target_" + name)
        if (own is None) != (other is None) and (
            name == "member" or other is not None or jnp.ndim(own)
        ):
            raise InputError(f"With a target, give {name} and target_{name} together.")


class Arranged(NamedTuple):
    """A sample, and whether its values can be used.

    Attributes:
        rows: for each sample, the user's row behind each of its own.
        widest: `widest_units`, as far as `Data` could read them.
        scales: [2, d], the centres and scales that encoded the covariates.
    """

    sample: Sample
    rows: list[Array]
    widest: tuple[int, ...]
    valid: Array
    scales: Array


def arrange(data: Data, x: Array, target_x: Array) -> Arranged:
    """With these covariates, which may have no columns."""
    _check_design(data, target_x is not None)
    parts = [_part(data, "", x)] + ([] if target_x is None else [_part(data, "target_", target_x)])

    def joined(name: str, otherwise: Any = 0) -> Array:
        if not any(name in part.columns for part in parts):
            return None
        return jnp.concatenate(
            [p.columns.get(name, jnp.full(p.rows.size, otherwise)) for p in parts]
        )

    weight, size = joined("weights"), parts[0].rows.size
    used, treatment = weight > 0, joined("treatment")
    compared = used & (np.arange(weight.size) < size) & ((treatment == 0) | (treatment == 1))
    flags = {name: joined(name) for name in ("observed", "event", "competing", "member")}
    shown = compared if flags["observed"] is None else compared & (flags["observed"] == 1)
    raw, outcome, e = (
        joined("x").astype(float),
        joined("outcome").astype(float),
        joined("propensity"),
    )
    fine = [jnp.isfinite(raw).all(1) | ~used, jnp.isfinite(outcome) | ~shown]
    fine += [(jnp.isfinite(treatment) if data.several_arms else compared)[:size] | ~used[:size]]
    for flag, needed in zip(flags.values(), (compared, shown, shown, used), strict=True):
        fine += [] if flag is None else [(flag == 0) | (flag == 1) | ~needed]
    fine += [] if data.competing is None else [(flags["event"] * flags["competing"] == 0) | ~shown]
    fine += [] if data.event is None else [(outcome >= 0) | ~shown]
    fine += [] if e is None else [((e > 0) & (e < 1)) | ~used]
    raw, cell = jnp.where(used[:, None] & jnp.isfinite(raw), raw, 0), jnp.zeros(used.size, np.int32)
    if data.cells is not None:
        cell = (
            raw[:, 0].astype(np.int32).clip(0, check_count("cells", data.cells, 1, MAX_CELLS) - 1)
        )
        fine.append(cell == raw[:, 0])
    departure = None
    if data.target_means is not None:
        departure, reached = _departure(data, raw, weight)
        fine.append(reached)
    observed, event, competing, member = (
        None if flag is None else flag == 1 for flag in flags.values()
    )
    counts, other = joined("counts", 1), OTHER_ARM if data.several_arms else 0
    scales = _scales(raw, weight)
    if data._unscaled:
        scales = 0 * scales + np.arange(2.0)[:, None]
    encoded = jnp.where((scales[1] > 0) & used[:, None], (raw - scales[0]) / scales[1], 0)
    sample = Sample(
        x=encoded.astype(np.float32),
        cell=cell,
        treatment=jnp.where((treatment == 0) | (treatment == 1), treatment, other).astype(np.int32),
        outcome=jnp.where(shown & jnp.isfinite(outcome), outcome, 0),
        weight=weight,
        unit=joined("unit").astype(np.int32),
        propensity=None if e is None else jnp.where(used, e, 0.5).astype(float),
        count=None if counts is None else counts.clip(1).astype(float),
        stratum=joined("strata", -1),
        event=None if event is None else event & shown,
        competing=None if competing is None else competing & shown,
        observed=observed,
        member=member,
        departure=departure,
        n_source=size,
        units=tuple(part.units for part in parts),
        cells=data.cells or 1,
        several_arms=data.several_arms,
        summary_size=data.target_size and float(data.target_size),
    )
    widest = tuple(
        1 if part.units == part.rows.size else most or part.rows.size
        for part, most in zip(parts, data._widest, strict=False)
    )
    valid = jnp.stack([*(part.valid for part in parts), *(marks.all() for marks in fine)]).all()
    return Arranged(sample, [part.rows for part in parts], widest, valid, scales)
