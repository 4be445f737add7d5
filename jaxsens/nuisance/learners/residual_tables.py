"""A location-scale model: each row's two numbers, and a table of the residuals' CDF."""

from typing import NamedTuple

from ...runtime.arrays import Array, as_index, cummax, namespace, segment_sum

_BINS = 1024


def _position(residual: Array) -> Array:
    """Residuals on a table's axis: fine near zero, and wide enough for heavy tails."""
    xp = namespace(residual)
    return xp.minimum(
        (1 + xp.sign(residual) * (1 - 2 / (2 + xp.abs(residual)))) * (_BINS / 2), _BINS - 1e-2
    )


def residual_table(residual: Array, weight: Array) -> Array:
    """The empirical CDF of standardised residuals at the edges of a fixed table."""
    xp = namespace(residual)
    place = xp.where(weight > 0, _position(residual), 0).astype(xp.int32)
    total = cummax(xp.cumsum(segment_sum(weight, place, _BINS)))
    return xp.append(xp.zeros(1, total.dtype), total / xp.maximum(total[-1], 1e-12))


def read_tables(tables: Array, which: Array, residual: Array) -> Array:
    """Interpolate table number `which` of a stack of tables at each residual."""
    xp, position = namespace(residual), _position(residual)
    index = xp.floor(position)
    flat = as_index(index) + as_index(which) * (_BINS + 1)
    left, right = (xp.take(tables.ravel()[k:], flat, mode="clip") for k in (0, 1))
    return xp.minimum(left + (position - index) * (right - left), right)


class LocationScale(NamedTuple):
    """[n, arm] locations and scales of the residuals."""

    location: Array
    scale: Array

    def take(self, rows: Array) -> "LocationScale":
        return LocationScale(self.location[rows], self.scale[rows])
