"""The kernels under their callers' settings, and on the path meant for accelerators."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import reference
from helpers import random_samples
from jaxsens import kernels
from jaxsens_kernels import cores, hardware
from steps import sequential_steps, shapes

pytestmark = pytest.mark.usefixtures("x64")
GAMMAS, LAMS = np.array([1, 1.7, 3]), np.array([1, 1.2, 1.2001, 2, 2.5])


@pytest.mark.parametrize("algorithm", ["direct", "binned"])
def test_infinite_bounds_give_their_limits_and_spare_other_cells(algorithm):
    source, target, cuts = random_samples(0)
    found = kernels.one_step(
        source, target, cuts, np.r_[GAMMAS, np.inf], np.r_[np.inf, LAMS], algorithm=algorithm
    )
    assert_allclose(
        found[..., :-1, 1:], reference.one_step(source, target, cuts, GAMMAS, LAMS), atol=1e-12
    )
    assert_allclose(
        found[..., -1:, 1:], reference.one_step(source, target, cuts, [1e9], LAMS), atol=1e-6
    )
    assert_allclose(found[:, 0, ..., 0], 0, atol=1e-12), assert_allclose(found[:, 1, ..., 0], 1)
    for envelope in (kernels.envelope, kernels.product_envelope):
        assert np.isfinite(envelope(np.linspace(0, 1, 5), 0.3, np.inf, np.inf)).all()


def test_strict_promotion():
    key, (source, target, cuts) = jax.random.key(0), random_samples(1)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        curves = kernels.one_step(source, target, cuts, GAMMAS, LAMS)
        draws = kernels.multiplier_supremum(key, source, target, cuts, GAMMAS, LAMS, draws=19)
        band = kernels.outer_band(curves, kernels.critical_value(draws, 0.05), 2)
        limits = kernels.quantile_interval(band, cuts, [0.5], 2)
        tilts = kernels.least_favourable_tilts(np.full((2, 4), 0.25), 0.4, 2, 1.5)
    assert_allclose(curves, reference.one_step(source, target, cuts, GAMMAS, LAMS), atol=1e-12)
    assert (limits.lower < limits.upper).all() and np.allclose(tilts.confounding.lower.mean(1), 1)


def test_default_shard_map():
    code = """
import jax, numpy as np
from jax.sharding import PartitionSpec as P
from helpers import random_samples
from jaxsens import kernels
mesh, grid = jax.make_mesh((2,), ("g",), (jax.sharding.AxisType.Auto,)), np.linspace(1, 3, 6)
rows, key = random_samples(0, n1=4200), jax.random.key(0)
for axis, whole in (
    (3, lambda g: kernels.one_step(*rows, g, grid)),
    (4, lambda lam: kernels.one_step(*rows, grid, lam)),
    (0, lambda g: kernels.multiplier_supremum(key, *rows, g, grid, draws=8, algorithm="binned")),
):
    split = jax.shard_map(whole, mesh=mesh, in_specs=P("g"), out_specs=P(*[None] * axis, "g"))
    np.testing.assert_allclose(jax.jit(split)(grid), whole(grid), atol=1e-4)
"""
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=settings,
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-2000:]


@pytest.mark.parametrize("layer", [0, 1])
def test_tilts_have_their_derivative_from_above_at_1(layer):
    def first(bound):
        pair = (bound, 1.5) if layer == 0 else (1.5, bound)
        return kernels.least_favourable_tilts(np.array([0.2, 0.3, 0.5]), 0.4, *pair)[layer].lower[0]

    assert first(1.0) == 1
    assert float(jax.grad(first)(1.0)) == pytest.approx(float(first(1 + 1e-7) - 1) / 1e-7, rel=1e-4)


@pytest.mark.parametrize("algorithm", ["direct", "binned"])
def test_a_residual_stands_in_for_the_indicators(algorithm):
    source, target, cuts = random_samples(2)
    own = source.cdf[source.treatment, np.arange(23)]
    residual = (source.outcome[:, None] <= cuts) - own
    blind = source._replace(outcome=np.zeros(23))
    found = kernels.one_step(
        blind, target, cuts, GAMMAS, LAMS, algorithm=algorithm, residual=residual
    )
    assert_allclose(found, reference.one_step(source, target, cuts, GAMMAS, LAMS), atol=1e-12)
    errors = kernels.influence(blind, target, cuts, 2, 1.5, residual=residual).source
    assert_allclose(errors, reference.row_terms(source, target, cuts, 2, 1.5)[0], atol=1e-12)


def test_the_accelerators_path_gives_the_same_values():
    key, arguments = jax.random.key(0), (*random_samples(3), GAMMAS, LAMS)
    usual = kernels.multiplier_supremum(key, *arguments, draws=19)
    with hardware.tracing_for(True):
        curves = jax.jit(lambda: kernels.one_step.__wrapped__.__wrapped__(*arguments))()
        draws = jax.jit(
            lambda: kernels.multiplier_supremum.__wrapped__(key, *arguments, draws=19)
        )()
    assert_allclose(curves, reference.one_step(*arguments), atol=1e-12)
    assert_allclose(draws, usual, atol=1e-5)


def test_programs_lowered_for_cuda_take_few_steps():
    band = kernels.multiplier_supremum.trace(jax.random.key(0), *shapes(1009, 413))
    million = kernels.one_step.trace(*shapes(600_000, 400_000))
    for traced in (band, million):
        steps, branches = sequential_steps(traced, "cuda")
        assert 1 <= steps <= 200 and branches == 0
    assert min(sequential_steps(band, "cpu")) > 10_000, "the counter itself must work"


def test_a_grid_shared_between_cores_is_the_same(monkeypatch):
    arguments = *random_samples(4), np.linspace(1, 3, 17), np.linspace(1, 2, 6)
    monkeypatch.setattr(cores, "usable_cores", lambda: 2)
    monkeypatch.setattr(cores, "_LEAST_VALUES", 1)
    assert_allclose(kernels.one_step(*arguments), reference.one_step(*arguments), atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_even_grid_sends_ties_to_the_same_piece(dtype):
    source, target, cuts = random_samples(5, n1=21, count=2)
    lams = np.linspace(1, 3, 21)
    tied = np.stack([1 / (lams + 1), lams / (lams + 1)], 1)
    source = source._replace(cdf=np.stack([tied, tied]))
    arguments = jax.tree.map(lambda x: x.astype(dtype), (source, target, cuts, np.ones(1), lams))
    direct, binned = (kernels.one_step(*arguments, algorithm=a) for a in ("direct", "binned"))
    assert_allclose(binned, direct, atol=1e-5)
