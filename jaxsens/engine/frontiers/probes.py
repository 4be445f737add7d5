"""κ along the rays of a breakdown search, for a quantile effect and for a contrast."""

import numpy as np

from ...runtime.arrays import Array, namespace
from ..limits import contrasts, studentized
from ..limits.contrasts import Contrast
from ..process.curves import (
    ORIGIN,
    Estimate,
    Pairs,
    Query,
    from_gaps,
    hull,
    margin,
    origin_curves,
    read_curves,
)
from ..process.rows import Process
from .breakdown import SEARCH, SHARES
from .screening import may_meet, reach, values_near


class QuantileProbe:
    """κ for one τ, from only the thresholds that a ray's bracket has not settled.

    Args:
        critical: for each of `ALONG`, to give the default band's limit on κ.
        width: likewise, to give κ plus a width.
    """

    tolerance = 4e-4

    def __init__(
        self, process: Process, tau: Array, query: Query, critical: Array = None, width: Array = 0.0
    ):
        xp = namespace(process.table)
        self.process, self.taus, self.query = process, xp.asarray(tau)[None], query
        self.critical, self.width = critical, xp.broadcast_to(width, (3,))
        self.origin, self.ripple = origin_curves(process), 0.6 / xp.sqrt(process.sizes.units.min())
        near = xp.tile(self.origin[:, None], (SHARES.size, 1, 2, 1))
        self.ends = xp.stack([near, 0 * near + np.array([[0], [1]])])
        lower, upper = hull(self._read(near[0, :, :, None], ORIGIN))[:, 0, 0]
        # Only the end of the hull that faces the null can break. Its upper quantile is this arm's.
        self.end = 1 * (upper - query.null < query.null - lower)

    def _read(self, curves: Array, pairs: Pairs) -> Estimate:
        return read_curves(self.process, curves, self.origin, pairs, self.taus)

    def _matters(self, pairs: Pairs, slack: Array, width: Array) -> Array:
        """Which points of the curves could move κ across zero."""
        xp, tau, end, null = namespace(self.origin), self.taus[0], self.end, self.query.null
        # Once one quantile is past the other's value at (1, 1), how far past does not matter.
        values = xp.pad(self.process.grid.thresholds, 1, constant_values=(-np.inf, np.inf))
        ordered, allowed = xp.sort(self.origin), (1 - 2 * end) * null + width[:, None]
        least = values[xp.searchsorted(ordered[end], tau - slack)] + allowed
        most = values[xp.searchsorted(ordered[1 - end], tau + slack) + 1] - allowed
        by_side = xp.stack([~(values[:-2] > most), ~(values[2:] < least)])
        facing = (np.arange(2)[:, None] + np.arange(2)) % 2 == end
        return facing[..., None, None] & by_side & ~pairs.unbiased[:, None]

    def margins(self, rays: Array, pairs: Pairs, ends: Array) -> tuple[Array, Array]:
        xp, process, query = namespace(self.origin), self.process, self.query
        search, slack = xp.asarray(SEARCH)[rays], reach(process, self.taus, pairs, self.critical)
        (near, far), width = xp.moveaxis(ends, 1, 3), self.width[search]
        todo = may_meet(near, far, self.taus, slack) & self._matters(pairs, slack, width)
        found = values_near(process, pairs, todo, self.taus, slack)
        fitted = self._read(xp.where(todo, found, near), pairs)
        bounds = hull(fitted)
        if self.critical is not None:
            scales = studentized.make_scales(process, fitted, studentized.measure(process, fitted))
            critical = self.critical[search]
            bounds = studentized.effect_limits(process, fitted, scales, critical, query.alpha)
        gap = from_gaps(bounds - query.null)[self.end, :, 0]
        return xp.where(xp.isinf(width), np.inf, width - gap), xp.moveaxis(found, 2, 0)


class ContrastProbe:
    """κ for a contrast of means or risks; with `critical` for each of `ALONG`, its limit."""

    tolerance, ripple = 2e-2, None

    def __init__(self, process: Process, contrast: Contrast, null: Array, critical: Array = None):
        self.process, self.contrast, self.null, self.critical = process, contrast, null, critical
        # Every threshold counts at every pair, so there is nothing to keep.
        self.ends = namespace(process.table).zeros((2, SHARES.size, 0))

    def margins(self, rays: Array, pairs: Pairs, ends: Array) -> tuple[Array, Array]:
        xp, process, contrast = namespace(self.ends), self.process, self.contrast
        arms = contrast.what.at_pairs(process, pairs)
        bounds = contrasts.bounds(contrast, arms, pairs)
        if self.critical is not None:
            noise = contrasts.draw(None, process, contrast, arms, pairs)[0]
            critical = xp.asarray(self.critical[SEARCH])[rays]
            bounds = contrasts.limits(process, contrast, arms, pairs, noise, critical)
        return margin(bounds, contrast.internal(self.null)), ends[0]
