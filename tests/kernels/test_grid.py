import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import reference
from helpers import compilations, random_samples
from jaxsens import kernels

pytestmark = pytest.mark.usefixtures("x64")
GAMMAS, LAMS = np.array([2.5, 1, 7.3]), np.array([1.7, 1, 40, 1.2, 3.1, 2.0])


@pytest.mark.parametrize("algorithm", ["direct", "binned"])
@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize(
    "lams",
    [
        LAMS,
        np.linspace(1, 3, 6),
        np.array([2, 1.5, 1.5, 1.5 + 1e-9, 1, 1.50001]),
        np.array([1, 1.5, 2, 1.5, 1.5, 1]),
    ],
)
def test_one_step_equals_a_plain_loop(algorithm, known, lams):
    source, target, cuts = random_samples(0)
    # Rows on both sides of the closest knots, and at the ends of [0, 1].
    source.cdf[0, :4, 2], source.cdf[1, :, 0], target.cdf[..., -1] = (
        0.6 + np.array([-1e-7, 1e-10, 1e-6, 1e-5]),
        0,
        1,
    )
    ours = kernels.one_step(source, target, cuts, GAMMAS, lams, known, algorithm=algorithm)
    assert_allclose(
        ours,
        reference.one_step(source, target, cuts, GAMMAS, lams, known=known),
        rtol=0,
        atol=1e-10,
    )


def test_plug_in_and_product_equal_a_plain_loop():
    source, target, cuts = random_samples(1)
    silent = source._replace(weight=0 * source.weight)
    assert_allclose(
        kernels.plug_in(target, GAMMAS, LAMS),
        reference.one_step(silent, target, cuts, GAMMAS, LAMS),
        atol=1e-12,
    )
    ours = kernels.one_step(source, target, cuts, GAMMAS, LAMS, product=True)
    assert_allclose(
        ours, reference.one_step(source, target, cuts, GAMMAS, LAMS, product=True), atol=1e-10
    )


def test_both_algorithms_break_ties_alike():
    source, target, cuts = random_samples(2)
    source = source._replace(cdf=np.round(source.cdf * 12) / 12, propensity=np.full((2, 23), 0.5))
    grid = np.array([1.0, 2, 3]), np.array([1, 2, 3, 5 / 3, 5, 1.4])
    direct, binned = (
        kernels.one_step(source, target, cuts, *grid, False, algorithm=a)
        for a in ("direct", "binned")
    )
    assert_allclose(binned, direct, atol=1e-12)


@pytest.mark.parametrize("lams", [LAMS, np.linspace(1, 3, 6)])
def test_a_cdf_that_rounding_put_outside_0_to_1_is_binned_rightly(lams):
    source, target, cuts = random_samples(4)
    for rows in (source, target):
        rows.cdf[..., 0], rows.cdf[..., -1] = -1e-7, 1 + 1e-7
    direct, binned = (
        kernels.one_step(source, target, cuts, GAMMAS, lams, algorithm=a)
        for a in ("direct", "binned")
    )
    assert_allclose(binned, direct, atol=1e-9)


def test_blocks_of_rows_add_up():
    source, target, cuts = random_samples(3)
    copies = 181  # 4,163 rows: three blocks that overlap.
    tiled = kernels.Source._make(np.concatenate([x] * copies, min(x.ndim - 1, 1)) for x in source)
    many = kernels.one_step(
        tiled._replace(weight=tiled.weight / copies), target, cuts, GAMMAS, LAMS
    )
    assert_allclose(many, reference.one_step(source, target, cuts, GAMMAS, LAMS), atol=1e-10)


def test_score_is_orthogonal_and_the_ablations_are_not():
    """On a population of one cell, nuisance errors of size h move the estimate by h²."""
    p, e, h = np.array([0.2, 0.9]), np.array([0.3, 0.7]), 1e-4
    arm, below = np.array([0, 0, 1, 1]), np.array([1, 0, 1, 0])
    mass = e[arm] * np.where(below, p[arm], 1 - p[arm])

    def estimate(dp=0.0, de=0.0, ratio=1.0, known=False):
        cdf, chance = (p + dp)[:, None, None], (e + [-de, de])[:, None]
        source = kernels.Source(
            cdf.repeat(4, 1), chance.repeat(4, 1), arm, 1.0 - below, mass * ratio
        )
        target = kernels.Target(cdf, chance, np.ones(1))
        return np.array(
            kernels.one_step(
                source, target, np.array([0.5]), np.array([2.0]), np.array([1.5]), known
            )
        )

    assert np.abs(estimate(h, h, 1 + h) - estimate()).max() < 20 * h**2
    assert np.abs(estimate(de=h, known=True) - estimate()).max() > h / 10
    assert np.abs(estimate(dp=h, ratio=0.0) - estimate()).max() > h / 10


def test_grad_and_vmap_through_the_bins():
    source, target, cuts = random_samples(4)
    weights = np.random.default_rng(0).normal(size=(2, 2, 5, 3, 6))
    point = source.cdf, target.propensity, GAMMAS + 0.1, LAMS + 0.1

    def total(cdf, e, gammas, lams):
        return (
            weights
            * kernels.one_step(
                source._replace(cdf=cdf), target._replace(propensity=e), cuts, gammas, lams
            )
        ).sum()

    gradient = jax.jit(jax.grad(total, range(4)))(*point)
    direction = [np.random.default_rng(1).normal(size=x.shape) for x in point]
    moved = [np.stack([x + 1e-7 * d, x - 1e-7 * d]) for x, d in zip(point, direction, strict=True)]
    ahead, behind = np.array(jax.jit(jax.vmap(total))(*moved))
    assert sum(np.vdot(g, d) for g, d in zip(gradient, direction, strict=True)) == pytest.approx(
        (ahead - behind) / 2e-7, rel=1e-6
    )


@pytest.mark.parametrize("wide", [False, True])
def test_float32_stays_float32(wide):
    samples = random_samples(5)
    with jax.enable_x64(wide):
        out = kernels.one_step(*jax.tree.map(np.float32, samples), GAMMAS, LAMS)
    assert out.dtype == np.float32
    assert_allclose(out, reference.one_step(*samples, GAMMAS, LAMS), atol=2e-4)


def test_new_grid_values_compile_nothing():
    samples = random_samples(6)
    kernels.one_step(*samples, GAMMAS, LAMS, False, algorithm="binned")
    with compilations() as seen:
        kernels.one_step(*samples, GAMMAS + 1, LAMS[::-1] * 2, True, algorithm="binned")
    assert seen == []


def test_shape_errors_name_the_field():
    source, target, cuts = random_samples(7)
    with pytest.raises(ValueError, match=r"source.propensity must have shape \(2, 23\)"):
        kernels.one_step(
            source._replace(propensity=source.propensity[1]), target, cuts, GAMMAS, LAMS
        )
    with pytest.raises(ValueError, match="4 thresholds"):
        kernels.one_step(source, target, cuts[1:], GAMMAS, LAMS)
    with pytest.raises(ValueError, match="gammas must be a non-empty 1-D"):
        kernels.plug_in(target, 2.0, LAMS)


def test_kernels_lower_for_cuda():
    def everything(key, source, target, cuts, lams):
        arguments = source, target, cuts, GAMMAS, lams
        curves = kernels.one_step(*arguments)
        draws = [
            kernels.multiplier_supremum(key, *arguments, algorithm=a) for a in ("direct", "binned")
        ]
        band = kernels.outer_band(curves, kernels.critical_value(jnp.maximum(*draws), 0.05), 2)
        return kernels.quantile_interval(band, cuts, [0.5], 2).lower, kernels.subsample_indices(
            key, 9, 4
        )

    text = jax.export.export(jax.jit(everything), platforms=["cuda"])(
        jax.random.key(0), *random_samples(8), LAMS
    ).mlir_module()
    assert "stablehlo.scatter" in text and "callback" not in text


def test_kernels_import_jax_alone():
    code = "import sys; from jaxsens import kernels; "
    code += "print({'pandas', 'flax', 'matplotlib', 'kernels'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
