"""More bias can only widen a hull, but noise in its estimate could narrow it."""

from ...runtime.arrays import Array, argsort, cummax, namespace
from ..process.curves import Interval, Query


def rising(values: Array, query: Query) -> Array:
    """[..., P] values, raised to the greatest at any pair with no more Γ and no more Λ."""
    values = values.reshape(*values.shape[:-1], query.gammas.size, query.lams.size)
    for axis, grid in ((-2, query.gammas), (-1, query.lams)):
        order = argsort(grid, stable=True)
        values = cummax(values.take(order, axis), axis).take(argsort(order), axis)
    return values.reshape(*values.shape[:-2], -1)


def nested(ends: Array, query: Query) -> Array:
    """[lower or upper, ..., P] ends that never narrow as Γ or Λ grows."""
    return namespace(ends).stack([-rising(-ends[0], query), rising(ends[1], query)])


def columns(interval: Interval, query: Query) -> dict[str, Array]:
    """A result's four numbers, from bounds and limits [2, ..., P]."""
    (lower, upper), (low, high) = (nested(part, query) for part in interval)
    return {"lower": lower, "upper": upper, "ci_lower": low, "ci_upper": high}


def pairs_last(interval: Interval) -> Interval:
    return Interval(*(part.swapaxes(-1, -2) for part in interval))
