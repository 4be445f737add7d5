from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reference
from helpers import random_samples
from jaxsens import kernels
from jaxsens_kernels.multiplier import draw_errors
from jaxsens_kernels.score import Rows

pytestmark = pytest.mark.usefixtures("x64")


def plain_influence(source, target, cuts, gamma, lam):
    zeta, level = reference.row_terms(source, target, cuts, gamma, lam)
    estimate = zeta.sum(-1) + level @ target.weight
    return zeta, target.weight * (level - estimate[..., None])


def test_influence_equals_a_plain_loop():
    samples = random_samples(0)
    for ours, plain in zip(
        kernels.influence(*samples, 2.0, 1.5), plain_influence(*samples, 2.0, 1.5), strict=True
    ):
        assert_allclose(ours, plain, atol=1e-12)


def test_supremum_draws_agree_and_follow_the_gaussian_limit():
    samples, grid = random_samples(1), (np.array([2.0, 1]), np.array([1.5, 1, 3]))
    direct, binned = (
        kernels.multiplier_supremum(jax.random.key(0), *samples, *grid, draws=4000, algorithm=a)
        for a in ("direct", "binned")
    )
    assert_allclose(binned, direct, atol=1e-5)
    values = np.concatenate(plain_influence(*samples, 2.0, 1.5), -1).reshape(20, -1)
    plain = np.abs(values @ np.random.default_rng(0).normal(size=(34, 100_000))).max(0)
    assert_allclose(
        np.quantile(direct[0, 0], [0.5, 0.95]), np.quantile(plain, [0.5, 0.95]), rtol=0.04
    )


def test_clusters_that_straddle_blocks_share_a_multiplier():
    rng, n = np.random.default_rng(2), 9001
    unit = np.sort(np.minimum(rng.integers(0, 60, n), 30))  # The last holds half the rows.
    values = rng.normal(1, 1, n)
    rows = Rows(np.zeros((2, n, 1)), np.zeros((2, n)), level=values, unit=unit)
    draw = jax.jit(partial(draw_errors, values=lambda block: block.level[None], size=1, draws=2000))
    errors = draw(jax.random.key(0), [rows])
    assert np.std(errors) == pytest.approx(np.linalg.norm(np.bincount(unit, values)), rel=0.06)


@jax.jit
def limits(estimate, width, cuts, taus):
    band = kernels.outer_band(estimate, width)
    return band, kernels.quantile_interval(band, cuts, taus)


@given(st.integers(0, 10**6), st.floats(0.001, 0.3))
def test_inverted_band_holds_the_quantiles_between_thresholds(seed, width):
    rng = np.random.default_rng(seed)
    cuts, taus = np.sort(rng.random(12)), rng.random(5)
    band, interval = limits(cuts + rng.uniform(-width, width, 12), width, cuts, taus)
    assert (np.diff(band) >= 0).all() and (band.lower <= cuts).all() and (cuts <= band.upper).all()
    assert (np.array(interval.lower) <= taus).all() and (taus <= np.array(interval.upper)).all()


def test_quantile_inverts_the_rearranged_curve():
    curve, cuts = np.array([0.1, 0.6, 0.3, 1.2]), np.arange(4.0)
    assert kernels.rearrange(curve).tolist() == [0.1, 0.3, 0.6, 1]
    assert kernels.quantile(curve, cuts, [0.1, 0.3, 0.5, 0.9]).tolist() == [0, 1, 2, 3]


def test_critical_value_is_an_order_statistic():
    assert kernels.critical_value(np.arange(99.0, 0, -1), 0.05) == 95
    assert kernels.critical_value(np.arange(10.0), 0.05) == np.inf


def test_subsamples_are_uniform_and_scaled_for_the_finite_sample():
    keys = jax.random.split(jax.random.key(0), 5000)
    picks = np.array(jax.jit(jax.vmap(lambda key: kernels.subsample_indices(key, 20, 8)))(keys))
    assert (np.diff(picks) > 0).all()
    assert_allclose(np.bincount(picks.ravel()) / 5000, 0.4, atol=0.03)
    x = np.arange(20.0) ** 2
    assert kernels.subsample_scale(20, 8) * x[picks].mean(1).std() == pytest.approx(
        x.std(ddof=1) / 20**0.5, rel=0.04
    )
    counts = np.array(jax.jit(jax.vmap(lambda key: kernels.bootstrap_counts(key, 20)))(keys))
    assert (counts.sum(1) == 20).all() and counts.var() == pytest.approx(0.95, rel=0.03)
