"""A replication of Experiment 4's three resampling methods, in vectorised NumPy.

Like ours it works on tables of counts. `kappa_by_curves` evaluates every threshold, as array
code usually would; `kappa_by_bisection` borrows our search too.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from jaxsens.simulate.paper import designs

CELLS = 6


def draw(rng, n1, n0):
    cell = rng.choice(CELLS, n1, p=designs._SOURCE)
    arm, z = 1 * (rng.random(n1) < designs._PROPENSITY[cell]), designs._Z[cell]
    mean, scale = np.where(arm, 0.9, -0.1) + 0.3 * z, np.where(arm, 0.9, 0.8)
    y = mean + scale * ndtri(rng.uniform(ndtr((-3 - mean) / scale), ndtr((3 - mean) / scale)))
    y[rng.random(n1) < np.where(arm, 0.2 + 0.05 * z, 0.3 + 0.06 * z)] = 0
    return cell, arm, y, rng.choice(CELLS, n0, p=designs._TARGET)


def _count(slots, size):
    offset = size * np.arange(len(slots))[:, None]
    return np.bincount((slots + offset).ravel(), minlength=size * len(slots)).reshape(-1, size)


def tabulate(source, target, count):
    """From [B, rows] slots to CDFs [B, cell, arm, Y], propensities [B, cell, arm] and shares."""
    totals = _count(source, CELLS * 2 * (count + 1)).reshape(-1, CELLS, 2, count + 1).cumsum(-1)
    arms = totals[..., -1]
    arms = np.where(arms.sum(-1, keepdims=True) > 0, arms, arms.sum(1, keepdims=True))
    arms = np.where(arms > 0, arms, 0.5)
    totals = np.where(totals[..., -1:] > 0, totals, totals.sum(1, keepdims=True))
    e = np.clip(arms / arms.sum(-1, keepdims=True), 0.01, 0.99)
    return totals[..., :-1] / totals[..., -1:], e, _count(target, CELLS) / target.shape[1]


def _lower(p, low, high, lam):
    q = np.maximum(low * p, 1 - high * (1 - p))
    return np.maximum(q / lam, 1 - lam * (1 - q))


def curves(cdf, e, share, gamma, lam):
    low, high = (e + (1 - e) / gamma)[..., None], (e + (1 - e) * gamma)[..., None]
    sides = _lower(cdf, low, high, lam), 1 - _lower(1 - cdf, low, high, lam)
    return np.stack([np.einsum("bc,bcay->bay", share, side) for side in sides], 2)


def kappa_by_curves(cdf, e, share, cuts, gamma, lam):
    """[B, pairs], for the median."""
    parts, pairs = [], np.array_split(np.stack([gamma, lam])[..., None, None, None], 31, axis=1)
    for p, own, weight in zip(cdf, e[..., None], share, strict=True):
        for g, k in pairs:
            low, high = own + (1 - own) / g, own + (1 - own) * g
            under, mirror = (
                np.einsum("c,pcay->pay", weight, _lower(x, low, high, k)) for x in (p, 1 - p)
            )
            most, least = (cuts[(curve < 0.5 - 1e-14).sum(-1)] for curve in (under, 1 - mirror))
            parts.append((most - least[:, ::-1]).min(1))
    return np.concatenate(parts).reshape(len(cdf), -1)


def kappa_by_bisection(cdf, e, share, cuts, gamma, lam):
    """[B, pairs], for the median."""
    steps, q = cuts.size.bit_length(), []
    cdf = np.pad(cdf, ((0, 0),) * 3 + ((0, 2**steps - cuts.size),), constant_values=1)
    low, high = e[..., None] + (1 - e[..., None]) / gamma, e[..., None] + (1 - e[..., None]) * gamma
    start = 2**steps * np.arange(e.size).reshape(*e.shape, 1)
    for side, table in enumerate((cdf.ravel(), 1 - cdf.ravel())):
        below = np.zeros((len(cdf), 1, 2, gamma.size), int)
        for step in reversed(range(steps)):
            p = table.take(start + (below + 2**step - 1))
            total = np.einsum("bc,bcap->bap", share, _lower(p, low, high, lam))[:, None]
            below += 2**step * ((1 - total if side else total) < 0.5 - 1e-14)
        q.append(cuts[below[:, 0]])
    return np.minimum(q[0][:, 1] - q[1][:, 0], q[0][:, 0] - q[1][:, 1])


def replicate(rng, sweep, size, kappa):
    """κ, and for each method the half-widths of the CDF band and of κ's band."""
    cell, arm, y, there = draw(rng, *size)
    cuts, (gamma, lam) = sweep.design.thresholds, np.meshgrid(*sweep.frontier, indexing="ij")
    slots = (cell * 2 + arm) * (cuts.size + 1) + np.searchsorted(cuts, y), there

    def estimate(source, target):
        tables = tabulate(source, target, cuts.size)
        # A few draws at a time stay in cache, which is faster than all at once.
        parts = [[table[k : k + 4] for table in tables] for k in range(0, len(source), 4)]
        margins = [kappa(*part, cuts, gamma.ravel(), lam.ravel()) for part in parts]
        return curves(*tables, *sweep.pairs[0]), np.concatenate(margins)

    base, widths = estimate(*(part[None] for part in slots)), []
    for method in sweep.methods:
        if method.method == "bootstrap":
            scale, rows = 1, [rng.integers(0, n, (method.draws, n)) for n in size]
        else:
            m = int(sum(size) ** method.subsample_size)
            sizes, scale = [round(m * n / sum(size)) for n in size], (m / (sum(size) - m)) ** 0.5
            rows = [
                np.array([rng.choice(n, k, replace=False) for _ in range(method.draws)])
                for n, k in zip(size, sizes, strict=True)
            ]
        again = estimate(*(part[chosen] for part, chosen in zip(slots, rows, strict=True)))
        largest = [
            np.abs(a - b).reshape(method.draws, -1).max(1) for a, b in zip(again, base, strict=True)
        ]
        widths.append(scale * np.quantile(largest, 0.95, axis=1, method="higher"))
    return base[1][0], np.array(widths)
