"""Bounds on effects and breakdown values, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy.special import ndtri

from helpers import quick_jit, random_samples
from jaxsens import kernels
from jaxsens_kernels.blocks import matmul

pytestmark = pytest.mark.usefixtures("x64")
CUTS = np.linspace(-7, 9, 1601)


def normal(effect, e):
    """One person, whose outcome is normal."""
    cdf = norm.cdf(CUTS - effect * jnp.arange(2)[:, None, None])
    return kernels.Target(cdf, jnp.stack([1 - e, e])[:, None], jnp.ones(1))


def bounds(gamma, lam, effect, e):
    grid = gamma[None], jnp.array([1, 1.1, 1.2, 1.3, 1.4]) * lam  # Enough values to be binned.
    quantile = kernels.qte_bounds(None, normal(effect, e), CUTS, [0.4], *grid)
    return jnp.stack(
        [
            *(v[0, 0] for v in quantile),
            *(v[0] for v in kernels.mean_bounds(None, normal(effect, e), CUTS, *grid)),
        ]
    )


def test_values_have_their_closed_forms():
    found = quick_jit(bounds)(1.0, 1.2, 1.0, 0.5)[:, 0]
    spread = ndtri(0.4 * 1.2) - ndtri(0.4 / 1.2), 2 * (1.2 - 1 / 1.2) * norm.pdf(ndtri(1.2 / 2.2))
    assert_allclose(found, 1 + np.outer(spread, [-1, 1]).ravel(), atol=1e-4)


def test_gradients_match_finite_differences_forward_and_in_reverse():
    at = np.array([1.5, 1.2, 1.0, 0.3])

    def function(values):
        return bounds(*values)

    value = quick_jit(function)
    steps = np.array([(value(at + h) - value(at - h)) / 0.02 for h in 0.01 * np.eye(4)])
    forward, reverse = (quick_jit(d(function))(at) for d in (jax.jacfwd, jax.jacrev))
    assert_allclose(forward, reverse, atol=1e-9)
    assert_allclose(forward, np.moveaxis(steps, 0, -1), rtol=0.03, atol=2e-3)


def test_a_source_gives_the_one_step_estimate():
    source, target, cuts = random_samples(0)
    curves = np.asarray(kernels.one_step(source, target, cuts, [1.5], [1.2]))[..., 0, 0]
    means = cuts[-1] - curves[..., :-1] @ np.diff(cuts)
    found = kernels.mean_bounds(source, target, cuts, [1.5], [1.2])
    assert_allclose(np.ravel(found), [means[1, 1] - means[0, 0], means[1, 0] - means[0, 1]])


def test_an_interpolated_quantile_has_a_finite_gradient_at_either_end():
    def ask(curve):
        return kernels.quantile(curve, [1.0, 2.0, 4.0], [0.1, 0.4, 0.95], interpolate=True)

    curve = jnp.array([0.2, 0.8, 0.6])
    assert_allclose(ask(curve), [1, 1.5, np.inf])
    assert_allclose(jax.jacrev(ask)(curve), [[0, 0, 0], [-1.25, 0, -1.25], [0, 0, 0]])


def test_a_breakdown_value_is_the_first_root_with_the_implicit_gradient():
    def root(effect):
        return kernels.breakdown(
            lambda t: (effect - t**2) * (t - 40) ** 2 * (t < 50) + (t >= 50), 100
        )

    effects = jnp.array([0.5, 4.0, 9.0, 1e6])
    assert_allclose(jax.jit(jax.vmap(root))(effects), [1, 2, 3, np.inf])
    for derivative in (jax.grad, jax.jacfwd):
        assert_allclose(jax.jit(jax.vmap(derivative(root)))(effects), [0, 1 / 4, 1 / 6, 0])
    assert jax.grad(jax.grad(root))(4.0) == pytest.approx(-1 / 32)
    assert np.isnan(kernels.breakdown(lambda t: t * np.nan))
    assert kernels.breakdown(lambda t: np.float32(4) - t).dtype == np.float32


def test_a_product_that_is_then_summed_is_right_in_a_callers_jit():
    """JAX 0.10.2 gets the last 3,616 of these wrong on a CPU, unless the two are kept apart."""
    x, matrix = np.random.default_rng(0).random((20_000, 3)), np.eye(3)
    found = jax.jit(lambda x: (matmul(matrix, x.T) ** 2).sum(0))(x)
    assert_allclose(found, (x**2).sum(1))
