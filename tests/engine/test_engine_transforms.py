"""The engine inside other JAX code, and on input that is wrong."""

import os
import subprocess
import sys
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

import jaxsens
from helpers import quick_jit, tables, true_nuisances, usual_fit
from jaxsens import engine

KEY, PAIRS = jax.random.key(0), ([1.0, 1.5], [1.0, 1.2])

SHARDED = """
import sys
import jax, numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxsens import engine

assert not {"pandas", "matplotlib"} & set(sys.modules)

def analysis(key):
    x, there, noise = jax.random.normal(key, (3, 500, 2))
    a = 1 * (noise[:, 0] < 0.4 * x[:, 0])
    data = engine.Data(x, a, a + x[:, 0] + noise[:, 1], there + 0.2)
    model = engine.fit(key, data, 141, "linear", folds=2)
    grid = np.linspace(1, 4, 7)
    effects = engine.qte(key, model, [0.5], grid, grid, draws=99)
    return effects, engine.breakdown(key, model, "risk", at=0.5)

mesh, spec = Mesh(np.array(jax.devices()), ("work",)), PartitionSpec("work")
spread = jax.shard_map(jax.vmap(analysis), mesh=mesh, in_specs=spec, out_specs=spec)
with jax.numpy_rank_promotion("raise"):
    run = jax.jit(spread, compiler_options={"xla_backend_optimization_level": 0})
    effects, breaks = jax.device_get(run(jax.random.split(jax.random.key(0), 20)))
assert effects.lower.dtype == breaks.estimate.dtype == np.float32 and effects.reliable.all()
low, high = effects.ci_lower[:, 0, 0, 0], effects.ci_upper[:, 0, 0, 0]
assert ((low <= 1) & (1 <= high)).sum() >= 17 and np.median(high - low) < 1
assert np.unique(low).size == 20 and (breaks.ci_lower < breaks.estimate).all()
assert (np.diff(effects.ci_upper, axis=3) >= 0).all() and 2.5 < np.median(breaks.estimate[:, 0]) < 6
"""


def test_whole_analyses_in_float32_under_shard_map_and_vmap():
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", SHARDED],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"},
        capture_output=True,
        text=True,
        timeout=500,
    )
    assert done.returncode == 0, done.stderr[-3000:]


def test_a_fits_model_in_float32_is_close():
    model, expected = usual_fit().model, usual_fit().ate(gamma=PAIRS[0], lam=PAIRS[1]).to_frame()
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        found = quick_jit(engine.ate)(KEY, model, *map(np.float32, PAIRS))
    assert found.lower.dtype == np.float32 and found.reliable == model.reliable
    for name in ("lower", "upper", "ci_lower", "ci_upper"):
        assert_allclose(getattr(found, name).ravel(), expected[name], atol=1e-3)


def test_own_nuisances_give_the_fits_answer_and_wrong_values_give_nan(x64):
    given = true_nuisances(*tables())
    expected = jaxsens.from_nuisances(**given).risk(1.5, gamma=2).to_frame().iloc[0, 2:]
    given |= {"weights": np.ones(given["outcome"].size), "gammas": np.array([2.0]), "at": 1.5}

    @quick_jit
    def ask(treatment, outcome, weights, gammas, at, **nuisances):
        model = engine.from_nuisances(
            engine.Data(None, treatment, outcome, weights=weights), **nuisances
        )
        return engine.risk(KEY, model, gammas, [1.0], at)

    found = ask(**given)
    assert_allclose([getattr(found, name)[0, 0] for name in expected.index], expected, atol=1e-6)
    assert found.reliable
    for name, wrong in [
        ("outcome", np.nan), ("treatment", 2), ("weights", -1), ("propensity", 1), ("cdf", 1.5),
        ("thresholds", 99), ("density_ratio", -1), ("target_cdf", np.nan), ("gammas", 0.5),
    ]:  # fmt: skip
        spoiled = given[name].copy()
        spoiled.flat[0] = wrong
        found = ask(**given | {name: spoiled})
        assert found.failed["invalid_input"] and not found.reliable, name
        assert np.isnan([found.lower, found.upper, found.ci_lower, found.ci_upper]).all(), name


def small(n=60, dtype=np.float32, **more):
    x = np.random.default_rng(0).normal(size=(n, 2)).astype(dtype)
    return engine.Data(**{"x": x, "treatment": np.arange(n) % 2, "outcome": x[:, 0]} | more)


@pytest.mark.parametrize(
    "data, options, message",
    [
        (small(x=np.zeros(60)), {}, r"x must have shape \[60, columns\].*add \[:, None\]"),
        (small(treatment=np.zeros(59)), {}, r"treatment must have shape \[60\]; got \[59\]"),
        (small(target_x=np.zeros((9, 3))), {}, r"target_x must have shape \[target rows, 2\]"),
        (small(target_weights=np.ones(9)), {}, "target_weights needs target_x"),
        (small(target_x=np.zeros((9, 2)), member=np.ones(60)), {}, "member and target_member"),
        (small(cluster=np.arange(60) * 7), {}, "414 codes for 60 rows"),
        (small(), {"horizon": 2}, r"horizon needs Data\(event=\)"),
        (small(), {"learner": LogisticRegression()}, "cannot be traced.*from_nuisances"),
        (small(), {"learner": "cells"}, r"Data\(cells=\)"),
        ({"x": 1}, {}, "must be an engine.Data"),
    ],
)
def test_wrong_shapes_raise_with_the_fix(data, options, message):
    with pytest.raises(jaxsens.InputError, match=message):
        jax.eval_shape(partial(engine.fit, KEY, data, **options))


def test_wrong_questions_raise_with_the_fix():
    model = usual_fit().model
    for ask, message in [
        (partial(engine.qte, KEY, model, 0.5, *PAIRS), r"Wrap a single value as \[value\]"),
        (partial(engine.ate, KEY, usual_fit(), *PAIRS), r"a Fit's \.model"),
        (partial(engine.ate, KEY, model, *PAIRS, band="wald"), "band must be"),
        (partial(engine.breakdown, KEY, model, 0.5, scale="ratio"), "describe a risk"),
    ]:
        with pytest.raises(jaxsens.InputError, match=message):
            ask()
    with pytest.raises(jaxsens.InputError, match=r"cluster is traced.*Data\(clusters=\)"):
        jax.eval_shape(lambda codes: engine.fit(KEY, small(cluster=codes)), np.arange(60) // 2)


def test_results_follow_their_input_and_draws_stay_on_the_device(x64):
    def analysis(data):
        model = engine.fit(KEY, data, learner="linear", thresholds=9)
        return engine.means(KEY, model, *PAIRS, method="subsample", subsample_size=0.9)

    traced = jax.jit(analysis).trace(replace(small(), cluster=jnp.arange(60) // 2))
    assert traced.out_info.ci_lower.dtype == np.float32
    assert traced.out_info.ci_lower.shape == (2, 2, 2)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_no_constant_of_the_engine_depends_on_x64():
    """JAX would reuse its float32 copy of one after x64 is switched on, and fail to compile."""
    modules = [module for name, module in sys.modules.items() if name.startswith("jaxsens.engine")]
    values = jax.tree.leaves(
        [v for m in modules for v in vars(m).values() if isinstance(v, tuple | np.ndarray)]
    )
    arrays = [v for v in values if isinstance(v, np.ndarray)]
    assert len(arrays) > 10 and all(array.itemsize < 8 for array in arrays)
