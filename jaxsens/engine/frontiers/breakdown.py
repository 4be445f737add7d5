"""Breakdown values: where κ first reaches zero along rays from (1, 1), by bisection.

A ray is a share s, with log Γ = s·t and log Λ = (1 − s)·t. So t is log ΓΛ on all of them.
"""

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from jaxsens_kernels import hardware

from ...runtime.arrays import Array, constant, namespace
from ...runtime.blocks import where_needed
from ...runtime.control import loop
from ..process.curves import Pairs

ALONG = ("gamma", "lam", "product")
FURTHEST = 1000.0  # The greatest ΓΛ that is tried.
_FAN, _LOOKS = 13, 4
SHARES = constant(np.r_[1, 0, np.linspace(0, 1, _FAN)])
SEARCH = constant(np.r_[0, 1, np.full(_FAN, 2)])  # Which of `ALONG` each ray serves.
_OWN = np.arange(3)[:, None] == SEARCH
# A search starts at (1, 1) and bisects. Noise can make κ cross zero more than once, so it then
# looks back for an earlier crossing, and bisects again. That of the product waits for the axes,
# and goes on only if some ray breaks before both of them do.
_START, _BISECT, _LOOK_BACK, _AGAIN, _WAIT, _BETWEEN, _DONE = range(7)


class Probe(Protocol):
    """Gives κ, or a limit on it, along the rays.

    Attributes:
        tolerance: how closely to bracket t.
        ripple: the stretch of t over which noise can turn κ back. If it is None, κ is smooth,
            and the root is interpolated within its bracket.
        ends: [near or far, ray, ...], what it knows at the two ends of each ray's bracket.
    """

    tolerance: float
    ripple: Array
    ends: Array

    def margins(self, rays: Array, pairs: Pairs, ends: Array) -> tuple[Array, Array]:
        """At one pair on each of these rays; and what it has learnt there, or NaN."""


class Roots(NamedTuple):
    """For each of `ALONG`.

    Attributes:
        below: a log ΓΛ up to which nothing is broken.
        above: one that is broken; NaN if none up to `FURTHEST` is.
        share: the ray that it lies on.
    """

    below: Array
    above: Array
    share: Array

    @property
    def pairs(self) -> Pairs:
        return _on_rays(self.share, self.above)


def _on_rays(share: Array, t: Array) -> Pairs:
    xp = namespace(share, t)
    return Pairs(xp.exp(share * t), xp.exp((1 - share) * t))


class _Brackets(NamedTuple):
    """For each search, a t that holds and one that is broken, with κ at both.

    Attributes:
        alive: for each ray, whether it could still have the least product.
    """

    phase: Array
    low: Array
    high: Array
    at_low: Array
    at_high: Array
    share: Array
    alive: Array
    ends: Array


def _look_step(probe: Probe, now: _Brackets) -> Array:
    return 0 * now.share if probe.ripple is None else probe.ripple * (1 + now.share) / _LOOKS


def _trials(probe: Probe, now: _Brackets) -> tuple[Array, Array]:
    """[search, trial]: rising values of t, and which of them to try."""
    # An accelerator waits at each step, so it cuts a bracket into many parts at once.
    xp, cuts = namespace(now), 7 if hardware.accelerated() else 1
    number, (phase, low, high) = np.arange(max(cuts, _LOOKS)), (v[:, None] for v in now[:3])
    # Halving on this scale spends few steps on the far end.
    near, far = low / (low + 0.4), high / (high + 0.4)
    u = near + (far - near) * (number.clip(max=cuts - 1) + 1) / (cuts + 1)
    back = low - (_LOOKS - number) * _look_step(probe, now)[:, None]
    between = xp.minimum(now.low[:2].min(), now.high[2])
    cutting, looking = (phase == _BISECT) | (phase == _AGAIN), phase == _LOOK_BACK
    t = xp.where(cutting, 0.4 * u / (1 - u), xp.where(looking, back, (phase == _BETWEEN) * between))
    count = cutting * cuts + looking * _LOOKS + (phase == _START) + (phase == _BETWEEN)
    return t, (number < count) & ((t > 0) | (phase == _START))


def _step(probe: Probe, now: _Brackets) -> _Brackets:
    """Try the next values, and move the brackets."""
    xp, (t, tried), phase = namespace(now), _trials(probe, now), now.phase
    rays, searches, width = np.arange(SHARES.size), np.arange(3), t.shape[1]
    todo = tried[SEARCH] & xp.where(phase[SEARCH] == _START, rays < 3, now.alive)[:, None]

    def some(places: Array) -> tuple[Array, Array]:
        own = places // width
        pairs = _on_rays(xp.asarray(SHARES)[own], t[SEARCH].ravel()[places])
        return probe.margins(own, pairs, now.ends[:, own])

    fill = xp.full(todo.size, -np.inf), xp.full((todo.size, *now.ends.shape[2:]), np.nan)
    found = where_needed(todo.ravel(), some, fill, todo.size if hardware.accelerated() else 2)
    kappa, learnt = (part.reshape(*todo.shape, *part.shape[1:]) for part in found)
    best = xp.where(_OWN[..., None], kappa, -np.inf).max(1)
    broken, first = (best >= 0).any(1), (best >= 0).argmax(1)
    holding = tried & ((np.arange(width) < first[:, None]) | ~broken[:, None])
    last = (holding * np.arange(width)).argmax(1)
    holds = holding.any(1) & (phase != _LOOK_BACK) & (phase != _BETWEEN)

    at_first, moved = kappa[rays, first[SEARCH]], broken & (phase != _START)
    tied = _OWN & (at_first == best[searches, first][:, None])
    middle = (tied.cumsum(1) > tied.sum(1, keepdims=True) // 2).argmax(1)
    low = xp.where(holds, t[searches, last], now.low)
    earlier = (t[searches, first] - _look_step(probe, now)).clip(0)
    new = xp.stack([learnt[rays, last[SEARCH]], learnt[rays, first[SEARCH]]])
    kept = xp.stack([holds, moved & (phase != _LOOK_BACK)])[:, SEARCH]
    kept = kept.reshape(kept.shape + (1,) * (new.ndim - 2)) & ~xp.isnan(new)
    after = _Brackets(
        phase,
        xp.where(broken & (phase == _LOOK_BACK), earlier, low),
        xp.where(broken, t[searches, first], now.high),
        xp.where(holds, best[searches, last], now.at_low),
        xp.where(moved, best[searches, first], now.at_high),
        xp.where(moved, xp.asarray(SHARES)[middle], now.share),
        # A ray that still holds where another has broken cannot have the least product.
        xp.where(moved[SEARCH], at_first >= 0, now.alive),
        xp.where(kept, new, now.ends),
    )
    return _next_phase(probe, after, broken, t[:, 0])


def _next_phase(probe: Probe, now: _Brackets, broken: Array, t: Array) -> _Brackets:
    xp, (phase, low, high, at_low, at_high, share) = namespace(now), now[:6]
    # If no ray breaks before both axes do, the least product is an axis's.
    on_axis, axis = (phase == _BETWEEN) & ~broken, low[:2].argmin()
    low, high, share = (
        xp.where(on_axis, new, old)
        for new, old in ((t, low), (high[axis], high), (share[axis], share))
    )
    phase = xp.select(
        [on_axis, phase == _BETWEEN, phase == _START, phase == _LOOK_BACK],
        [_DONE, _BISECT, np.array([_BISECT, _BISECT, _WAIT]), _AGAIN],
        phase,
    )
    wide = high - low > probe.tolerance * (1 + 4 * low)
    settled = ((phase == _BISECT) | (phase == _AGAIN)) & ~wide
    if probe.ripple is None:
        root = low + (high - low) * at_low / (at_low - at_high)
        smooth = settled & xp.isfinite(at_low) & xp.isfinite(at_high)
        low, high = xp.where(smooth, root, low), xp.where(smooth, root, high)
    look = (phase == _BISECT) & (probe.ripple is not None)
    phase = xp.where(settled, xp.where(look, _LOOK_BACK, _DONE), phase)
    phase = xp.where((phase == _WAIT) & (phase[:2] == _DONE).all(), _BETWEEN, phase)
    return now._replace(phase=phase, low=low, high=high, share=share)


def search(probe: Probe, broken_at: Array = None) -> Roots:
    """Along both axes, then between them. `broken_at` has, for each, a t known to be broken."""
    xp = namespace(probe.ends)
    furthest, unknown = xp.full(3, np.log(FURTHEST)), xp.full(3, np.nan)
    high = furthest if broken_at is None else xp.fmin(broken_at, furthest)
    inner = (SEARCH < 2) | (SHARES % 1 > 0)  # The fan's ends are the axes.
    phase = xp.full(3, _START, int)
    start = _Brackets(phase, xp.zeros(3), high, unknown, unknown, SHARES[:3], inner, probe.ends)
    found = loop(lambda now: (now.phase != _DONE).any(), partial(_step, probe), start)
    never = found.high == furthest
    return Roots(
        xp.where(never, furthest, found.low), xp.where(never, np.nan, found.high), found.share
    )
