"""Breakdown values: where κ first reaches zero along rays from (1, 1), by bisection.

A ray is a share s, with log Γ = s·t and log Λ = (1 − s)·t. So t is log ΓΛ on all of them.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ..limits import contrasts, studentized
from ..process.curves import ORIGIN, Pairs, from_gaps, hull, margin, origin_curves, read_curves
from ..process.rows import Process
from .screening import may_meet, reach, values_near

ALONG = ("gamma", "lam", "product")
FURTHEST = 1000.0  # The greatest ΓΛ that is tried.
_FAN, _LOOKS = 13, 4
_SHARES = np.r_[1, 0, np.linspace(0, 1, _FAN)]
_SEARCH = np.r_[0, 1, np.full(_FAN, 2)]  # Which of `ALONG` each ray serves.
_AXES = np.array([True, True, False])


class Probe(Protocol):
    """Gives κ, or a limit on it, along the rays.

    Attributes:
        tolerance: how closely to bracket t.
        ripple: the stretch of t over which noise can turn κ back. If it is 0, κ is smooth,
            and the root is interpolated within its bracket.
    """

    tolerance: float
    ripple: float

    def margins(self, rays: np.ndarray, pairs: Pairs) -> np.ndarray:
        """At one pair on each of these rays."""

    def keep(self, rays: np.ndarray, broken: bool) -> None:
        """The last pairs on these rays are now the far, or the near, ends of their brackets."""


class Roots(NamedTuple):
    """For each of `ALONG`.

    Attributes:
        below: a log ΓΛ up to which nothing is broken.
        above: one that is broken; NaN if none up to `FURTHEST` is.
        share: the ray that it lies on.
    """

    below: np.ndarray
    above: np.ndarray
    share: np.ndarray

    @property
    def pairs(self) -> Pairs:
        return _on_rays(self.share, self.above)


def _on_rays(share: np.ndarray, t: np.ndarray) -> Pairs:
    return Pairs(np.exp(share * t), np.exp((1 - share) * t))


class _Brackets:
    """For each search, a t that holds and one that is broken, with κ at both."""

    def __init__(self, probe: Probe, high: np.ndarray):
        self.probe, self.low, self.share = probe, np.zeros(3), _SHARES[:3].copy()
        self.at_low, self.at_high = (
            probe.margins(np.arange(3), _on_rays(self.share, self.low)),
            np.full(3, np.nan),
        )
        self.high, self.alive = np.where(self.at_low >= 0, 0, high), np.ones(_SHARES.size, bool)

    def _margins(
        self, t: np.ndarray, searches: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """For each of these searches, its rays and their κ at its t."""
        rays = np.flatnonzero(self.alive & searches[_SEARCH])
        kappa = self.probe.margins(rays, _on_rays(_SHARES[rays], t[_SEARCH[rays]]))
        for k in np.flatnonzero(searches).tolist():
            yield k, rays[_SEARCH[rays] == k], kappa[_SEARCH[rays] == k]

    def _break(self, k: int, t: float, rays: np.ndarray, kappa: np.ndarray) -> None:
        # A ray that still holds where another has broken cannot have the least product.
        self.alive[rays], self.high[k], self.at_high[k] = kappa >= 0, t, kappa.max()
        tied = rays[kappa == kappa.max()]
        self.share[k] = _SHARES[tied[tied.size // 2]]

    def bisect(self, searches: np.ndarray) -> None:
        while (
            wide := searches & (self.high - self.low > self.probe.tolerance * (1 + 4 * self.low))
        ).any():
            # Halving on this scale spends few steps on the far end.
            u = (self.low / (self.low + 0.4) + self.high / (self.high + 0.4)) / 2
            middle = 0.4 * u / (1 - u)
            for k, rays, kappa in self._margins(middle, wide):
                if kappa.max() >= 0:
                    self._break(k, middle[k], rays, kappa)
                else:
                    self.low[k], self.at_low[k] = middle[k], kappa.max()
                self.probe.keep(rays[self.alive[rays]], kappa.max() >= 0)

    def settle(self, searches: np.ndarray) -> None:
        self.bisect(searches)
        if self.probe.ripple:
            self.look_back(searches)
            self.bisect(searches)
            return
        root = self.low + (self.high - self.low) * self.at_low / (self.at_low - self.at_high)
        smooth = searches & np.isfinite(self.at_low) & np.isfinite(self.at_high)
        self.low[smooth] = self.high[smooth] = root[smooth]

    def breaks_between_axes(self) -> bool:
        """Whether any ray breaks before both axes do; if none does, the product is an axis's."""
        self.alive[[2, -1]] = False  # The fan's ends are the axes.
        t, axis = min(*self.low[:2], self.high[2]), self.low[:2].argmin()
        for k, rays, kappa in self._margins(np.full(3, t), ~_AXES) if t > 0 else ():
            if kappa.max() >= 0:
                self._break(k, t, rays, kappa)
                self.probe.keep(rays[self.alive[rays]], True)
                return True
        self.low[2], self.high[2], self.share[2] = t, self.high[axis], self.share[axis]
        return False

    def look_back(self, searches: np.ndarray) -> None:
        """Noise can make κ cross zero more than once, and the first crossing is the one wanted."""
        start, step = self.low.copy(), self.probe.ripple * (1 + self.share) / _LOOKS
        for number in range(1, _LOOKS + 1):
            t = start - number * step
            for k, rays, kappa in (
                self._margins(t, open_) if (open_ := searches & (t > 0)).any() else ()
            ):
                if kappa.max() >= 0:
                    self._break(k, t[k], rays, kappa)
                    self.low[k] = max(t[k] - step[k], 0)


def search(probe: Probe, broken_at: np.ndarray | None = None) -> Roots:
    """Along both axes, then between them. `broken_at` has, for each, a t known to be broken."""
    furthest = np.log(FURTHEST)
    found = _Brackets(
        probe, np.full(3, furthest) if broken_at is None else np.fmin(broken_at, furthest)
    )
    found.settle(_AXES)
    if found.breaks_between_axes():
        found.settle(~_AXES)
    never = found.high == furthest
    return Roots(
        np.where(never, furthest, found.low), np.where(never, np.nan, found.high), found.share
    )


class QuantileProbe:
    """κ for one τ, from only the thresholds that a ray's bracket has not settled.

    Args:
        critical: for each of `ALONG`, to give the default band's limit on κ.
        width: likewise, to give κ plus a width.
    """

    tolerance = 4e-4

    def __init__(
        self,
        process: Process,
        tau: float,
        null: float,
        alpha: float,
        critical: np.ndarray | None = None,
        width: np.ndarray | float = 0.0,
    ):
        self.process, self.taus, self.null, self.alpha = process, np.array([tau]), null, alpha
        self.critical, self.width = critical, np.broadcast_to(width, 3)
        self.origin, self.ripple = origin_curves(process), 0.6 / np.sqrt(process.sizes.units.min())
        self.near = np.tile(self.origin[:, None, None], (1, 2, _SHARES.size, 1))
        self.far = np.zeros_like(self.near) + np.array([0, 1])[:, None, None]
        self.last = self.near.copy()
        lower, upper = hull(
            read_curves(process, self.near[:, :, :1], self.origin, ORIGIN, self.taus)
        )[:, 0, 0]
        # Only the end of the hull that faces the null can break. Its upper quantile is this arm's.
        self.end = int(upper - null < null - lower)

    def _unsettled(self, rays: np.ndarray, pairs: Pairs, slack: np.ndarray) -> np.ndarray:
        """Which points of the curves are still to evaluate."""
        tau, end = self.taus[0], self.end
        todo = may_meet(self.near[:, :, rays], self.far[:, :, rays], self.taus, slack)
        todo[end, 1] = todo[1 - end, 0] = False
        todo &= ((pairs.gamma > 1) | (pairs.lam > 1))[:, None]
        # Once one quantile is past the other's value at (1, 1), how far past does not matter.
        cuts, ordered = self.process.grid.thresholds, np.sort(self.origin)
        values = np.r_[-np.inf, cuts, np.inf]
        allowed = (-self.null if end else self.null) + self.width[_SEARCH[rays], None]
        least = values[np.searchsorted(ordered[end], tau - slack)] + allowed
        most = values[np.searchsorted(ordered[1 - end], tau + slack) + 1] - allowed
        too_low, too_high = values[2:] < least, values[:-2] > most
        todo[1 - end, 1] &= ~too_low
        todo[end, 0] &= ~too_high
        return todo

    def margins(self, rays: np.ndarray, pairs: Pairs) -> np.ndarray:
        process, slack = self.process, reach(self.process, self.taus, pairs, self.critical)
        todo = self._unsettled(rays, pairs, slack)
        # What is not evaluated says nothing new about either end of the bracket.
        self.last[:, :, rays] = found = values_near(process, pairs, todo, self.taus, slack)
        curves = np.where(todo, found, self.near[:, :, rays])
        fitted = read_curves(process, curves, self.origin, pairs, self.taus)
        bounds = hull(fitted)
        if self.critical is not None:
            scales = studentized.make_scales(process, fitted, studentized.measure(process, fitted))
            bounds = studentized.effect_limits(
                process, fitted, scales, self.critical[_SEARCH[rays]], self.alpha
            )
        gap, width = from_gaps(bounds - self.null)[self.end, :, 0], self.width[_SEARCH[rays]]
        return np.where(np.isinf(width), np.inf, width - gap)

    def keep(self, rays: np.ndarray, broken: bool) -> None:
        end, last = self.far if broken else self.near, self.last[:, :, rays]
        end[:, :, rays] = np.where(np.isnan(last), end[:, :, rays], last)


class LinearProbe:
    """κ for a contrast of means or risks; with `critical` for each of `ALONG`, its limit."""

    tolerance, ripple = 2e-2, 0.0

    def __init__(
        self,
        process: Process,
        contrast: contrasts.Contrast,
        null: float,
        critical: np.ndarray | None = None,
    ):
        self.process, self.contrast, self.null, self.critical = process, contrast, null, critical

    def margins(self, rays: np.ndarray, pairs: Pairs) -> np.ndarray:
        process, contrast = self.process, self.contrast
        arms = contrasts.values_at(process, contrast.what, pairs)
        bounds = contrasts.bounds(process, contrast, arms, pairs)
        if self.critical is not None:
            noise = contrasts.draw(None, process, contrast, arms, pairs)[0]
            bounds = contrasts.limits(
                process, contrast, arms, pairs, noise, self.critical[_SEARCH[rays]]
            )
        return np.asarray(margin(bounds, contrast.internal(self.null)))

    def keep(self, rays: np.ndarray, broken: bool) -> None:
        """Every threshold counts at every pair, so there is nothing to keep."""
