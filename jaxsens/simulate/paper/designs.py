"""The designs of the paper's Experiments 2 to 4.

The paper fixes the covariates and the propensities. The outcomes' means and scales, the
shares at zero and the uniform mixture are ours; docs/paper.md lists them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.typing import ArrayLike

from ..design import Data, Design, Truth

_CELL = np.arange(6)
_Z, _ANGLE = (_CELL - 2.5) / 2.5, 2 * np.pi * _CELL / 6


def _masses(score: np.ndarray) -> np.ndarray:
    return np.asarray(0.95 * np.exp(score) / np.exp(score).sum() + 0.05 / score.size)


_SOURCE = _masses(0.15 * np.sin(_ANGLE + np.pi / 3) - 0.10 * _Z)
_TARGET = _masses(0.70 * _Z + 0.20 * np.cos(_ANGLE))
_PROPENSITY = np.clip(1 / (1 + np.exp(0.10 - 0.85 * _Z - 0.25 * np.sin(_ANGLE))), 0.18, 0.82)


def _truncated_cdf(y: Array, mean: ArrayLike, scale: ArrayLike, limit: float) -> Array:
    low, high = ndtr((-limit - mean) / scale), ndtr((limit - mean) / scale)
    return jnp.clip((ndtr((y - mean) / scale) - low) / (high - low), 0, 1)


def _truncated_quantile(u: Array, mean: ArrayLike, scale: ArrayLike, limit: float) -> Array:
    low, high = ndtr((-limit - mean) / scale), ndtr((limit - mean) / scale)
    return jnp.clip(mean + scale * ndtri(low + u * (high - low)), -limit, limit)


def _cell_design(
    name: str, parameters: np.ndarray, limit: float, thresholds: int, pair: tuple[float, float]
) -> Design:
    """Six cells; `parameters` is the [mean, scale, share at zero] of each [arm, cell]."""

    def sample(key: Array, n_source: int, n_target: int) -> Data:
        u, v = (
            jax.random.uniform(k, shape)
            for k, shape in zip(jax.random.split(key), ((4, n_source), (n_target,)), strict=True)
        )
        cell, there = (
            (draw[:, None] > np.cumsum(p)[:-1]).sum(1)
            for draw, p in ((u[0], _SOURCE), (v, _TARGET))
        )
        arm = (u[1] < jnp.asarray(_PROPENSITY)[cell]).astype(jnp.int32)
        mean, scale, zero = jnp.asarray(parameters)[:, arm, cell]
        outcome = jnp.where(u[2] < zero, 0, _truncated_quantile(u[3], mean, scale, limit))
        return Data(cell[:, None], arm, outcome, there[:, None])

    def truth(x: Array, y: Array) -> Truth:
        cell, (mean, scale, zero) = x[:, 0], jnp.asarray(parameters)[..., None]
        cdf = zero * (y >= 0) + (1 - zero) * _truncated_cdf(y, mean, scale, limit)
        return Truth(
            cdf[:, cell], jnp.asarray(_PROPENSITY)[cell], jnp.asarray(_TARGET / _SOURCE)[cell]
        )

    cuts = np.linspace(-limit, limit, thresholds).round(12)
    return Design(name, sample, truth, cuts, pair, (_CELL[:, None], _TARGET), 2001, _CELL.size)


def regular() -> Design:
    """Experiment 2: truncated normal outcomes in six cells."""
    mean = [0.45 * _Z + 0.15 * np.sin(_ANGLE), 0.6 + 0.65 * _Z + 0.1 * np.cos(_ANGLE)]
    scale = [0.7 + 0.05 * _Z, 0.75 - 0.05 * _Z]
    return _cell_design("regular", np.array([mean, scale, np.zeros((2, 6))]), 4.5, 121, (1.6, 1.4))


def nonregular() -> Design:
    """Experiment 4: the same cells, with an atom at zero."""
    mean, scale = [-0.1 + 0.3 * _Z, 0.9 + 0.3 * _Z], [np.full(6, 0.8), np.full(6, 0.9)]
    zero = [0.30 + 0.06 * _Z, 0.20 + 0.05 * _Z]
    return _cell_design("nonregular", np.array([mean, scale, zero]), 3.0, 181, (1.2, 1.2))


_COVARIANCE = 0.35 ** np.abs(np.subtract.outer(np.arange(50), np.arange(50)))
_SHIFT = np.r_[0.85, -0.65, 0.75, 0.75, 0.55, 0.45, -0.35, 0.35, 0.20, 0.20, np.zeros(40)]


def _highdim_propensity(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x.T[:10]
    odds = (
        -0.05
        + 1.05 * jnp.sin(1.15 * x1)
        - 0.90 * x2
        + 1.25 * x3 * x4
        + 0.80 * ((x3 > 0) & (x4 > 0))
    )
    odds += -0.75 * x5**2 / (1 + x5**2) + 0.60 * jnp.cos(x6 + 0.5 * x7) + 0.55 * (x8 > 0)
    return jnp.clip(jax.nn.sigmoid(odds - 0.45 * jnp.sin(x9 * x10)), 0.05, 0.95)


def _highdim_moments(x: Array, arm: Array) -> tuple[Array, Array]:
    x1, x2, x3, x4, x5, x6 = x.T[:6]
    mean = 0.5 * x1 - 0.35 * x2 + 0.4 * jnp.sin(x3) + 0.25 * x4 + 0.15 * (x5**2 - 1)
    # The product lies outside the learner's basis, which is what the experiment is about.
    effect = 0.6 + 0.25 * jnp.tanh(x1) + 0.5 * x1 * x4
    return mean + arm * effect, 0.85 + 0.15 * jnp.tanh(x6) + 0.1 * arm


def highdim() -> Design:
    """Experiment 3: fifty correlated covariates and a nonlinear propensity."""
    root, tilt = np.linalg.cholesky(_COVARIANCE).T, np.linalg.solve(_COVARIANCE, _SHIFT)

    def sample(key: Array, n_source: int, n_target: int) -> Data:
        first, second = jax.random.split(key)
        x = jnp.matmul(
            jax.random.normal(first, (n_source + n_target, 50)), root, precision="highest"
        )
        u, here = jax.random.uniform(second, (2, n_source)), x[:n_source]
        arm = (u[0] < _highdim_propensity(here)).astype(jnp.int32)
        mean, scale = _highdim_moments(here, arm)
        noise = _truncated_quantile(u[1], 0.0, 1.0, 2.5)
        return Data(here, arm, 4 * jnp.tanh((mean + scale * noise) / 4), x[n_source:] + _SHIFT)

    def truth(x: Array, y: Array) -> Truth:
        mean, scale = _highdim_moments(x, jnp.arange(2)[:, None])
        noise = (4 * jnp.arctanh(y / 4) - mean[..., None]) / scale[..., None]
        ratio = jnp.exp(jnp.matmul(x - _SHIFT / 2, tilt, precision="highest"))
        return Truth(_truncated_cdf(noise, 0.0, 1.0, 2.5), _highdim_propensity(x), ratio)

    return Design("highdim", sample, truth, np.linspace(-4, 4, 61), (8.0, 1.1), oracle_points=801)
