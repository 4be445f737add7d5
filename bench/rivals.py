"""Other ways to compute the dense one-step grid, each written to be as fast as it can."""

import jax
import jax.numpy as jnp
import numba
import numpy as np

from jaxsens_kernels.types import Source, Target


def workload(n1=1009, n0=413, thresholds=181, dtype=np.float64, seed=0):
    """Two samples from a logistic location model, with thresholds at outcome quantiles."""
    rng = np.random.default_rng(seed)
    x1, x0 = rng.normal(size=n1), rng.normal(0.4, 1, size=n0)
    expit = lambda t: 1 / (1 + np.exp(-t))  # noqa: E731
    treatment = (rng.random(n1) < expit(0.7 * x1)).astype(np.int32)
    outcome = x1 + treatment + rng.logistic(size=n1)
    cuts = np.quantile(outcome, np.linspace(0, 1, thresholds))

    def nuisances(x):
        cdf = expit(cuts - x[:, None] - np.arange(2)[:, None, None])
        return cdf.astype(dtype), np.stack([1 - expit(0.7 * x), expit(0.7 * x)]).astype(dtype)

    ratio = np.exp(0.4 * x1 - 0.08)
    source = Source(*nuisances(x1), treatment, outcome.astype(dtype), (ratio / n1).astype(dtype))
    return source, Target(*nuisances(x0), np.full(n0, 1 / n0, dtype)), cuts.astype(dtype)


def _coefficients(xp, source, cuts):
    given = source.treatment == xp.arange(2)[:, None]
    below = source.outcome[:, None] <= cuts
    residual = (source.weight * given / source.propensity)[..., None] * (below - source.cdf)
    return residual, (source.weight * (given - source.propensity))[..., None]


def _one_pair(xp, source, target, residual, surprise, gamma, lam):
    def pieces(p, e):
        low, high = e + (1 - e) / gamma, e + (1 - e) * gamma
        first = p <= gamma / (gamma + 1)
        return first, low, high, xp.where(first, low * p, 1 - high * (1 - p))

    sides = []
    for sign in (1, -1):
        q = pieces(target.cdf if sign > 0 else 1 - target.cdf, target.propensity[..., None])[3]
        bound = xp.maximum(q * (1 / lam), 1 - lam * (1 - q))
        level = (target.weight[:, None] * (bound if sign > 0 else 1 - bound)).sum(1)
        p = source.cdf if sign > 0 else 1 - source.cdf
        first, low, high, q = pieces(p, source.propensity[..., None])
        by_e = xp.where(first, (1 - 1 / gamma) * p, (gamma - 1) * (1 - p))
        inner = xp.where(first, low, high) * residual + sign * by_e * surprise
        sides.append(level + (xp.where(q <= lam / (lam + 1), 1 / lam, lam) * inner).sum(1))
    return xp.stack(sides, axis=1)


def numpy_loop(source, target, cuts, gammas, lams):
    """A Python loop over the pairs, vectorised over rows and thresholds."""
    parts = _coefficients(np, source, cuts)
    out = [[_one_pair(np, source, target, *parts, g, lam) for lam in lams] for g in gammas]
    return np.moveaxis(np.array(out), (0, 1), (3, 4))


@jax.jit
def nested_map(source, target, cuts, gammas, lams):
    """Nested `lax.map` over the direct formula."""
    parts = _coefficients(jnp, source, cuts)
    out = jax.lax.map(
        lambda g: jax.lax.map(lambda lam: _one_pair(jnp, source, target, *parts, g, lam), lams),
        gammas,
    )
    return jnp.moveaxis(out, (0, 1), (3, 4))


@jax.jit
def plain_vmap(source, target, cuts, gammas, lams):
    """`jit(vmap(vmap(...)))` over the direct formula."""
    parts = _coefficients(jnp, source, cuts)
    pair = lambda g, lam: _one_pair(jnp, source, target, *parts, g, lam)  # noqa: E731
    return jax.vmap(jax.vmap(pair, (None, 0), -1), (0, None), -2)(gammas, lams)


@numba.njit(parallel=True, fastmath=True)
def _fused(p1, e1, treatment, outcome, w1, p0, e0, w0, cuts, gammas, lams):
    n1, n0 = w1.size, w0.size
    out = np.empty((2, 2, cuts.size, gammas.size, lams.size))
    for task in numba.prange(2 * cuts.size):
        arm, y = task // cuts.size, task % cuts.size
        q1, inner, q0 = np.empty(n1), np.empty(n1), np.empty(n0)
        residual, surprise = np.empty(n1), np.empty(n1)
        for i in range(n1):
            given = 1.0 if treatment[i] == arm else 0.0
            below = 1.0 if outcome[i] <= cuts[y] else 0.0
            residual[i] = w1[i] * given / e1[arm, i] * (below - p1[arm, y, i])
            surprise[i] = w1[i] * (given - e1[arm, i])
        for side in range(2):
            sign = 1.0 - 2.0 * side
            for g in range(gammas.size):
                gamma = gammas[g]
                inverse, knot = 1 / gamma, gamma / (gamma + 1)
                # The inner layer does not depend on Λ, so it is hoisted out of that loop.
                for i in range(n1):
                    p, e = side + sign * p1[arm, y, i], e1[arm, i]
                    first = p <= knot
                    slope = e + (1 - e) * (inverse if first else gamma)
                    q1[i] = slope * p if first else 1 - slope * (1 - p)
                    by_e = (1 - inverse) * p if first else (gamma - 1) * (1 - p)
                    inner[i] = slope * residual[i] + sign * by_e * surprise[i]
                for i in range(n0):
                    p, e = side + sign * p0[arm, y, i], e0[arm, i]
                    q0[i] = max((e + (1 - e) * inverse) * p, 1 - (e + (1 - e) * gamma) * (1 - p))
                for k in range(lams.size):
                    lam = lams[k]
                    flat, hinge = 1 / lam, lam / (lam + 1)
                    correction, level = 0.0, 0.0
                    for i in range(n1):
                        correction += (flat if q1[i] <= hinge else lam) * inner[i]
                    for i in range(n0):
                        a, b = q0[i] * flat, 1 - lam * (1 - q0[i])
                        level += w0[i] * (side + sign * (a if a > b else b))
                    out[arm, side, y, g, k] = level + correction
    return out


def numba_loop(source, target, cuts, gammas, lams):
    """A fused, parallel, fastmath loop whose innermost sums vectorise over rows."""
    p1, p0 = (np.ascontiguousarray(s.cdf.swapaxes(1, 2)) for s in (source, target))
    return _fused(p1, *source[1:], p0, *target[1:], cuts, gammas, lams)
