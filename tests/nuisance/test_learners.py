import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from flax import nnx
from lightgbm import LGBMClassifier
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxsens
from helpers import N1, PAIRS, fit, propensity, tables, true_cdf, true_nuisances, usual_fit
from jaxsens.nuisance import folds
from jaxsens.nuisance.crossfit import split_keys
from jaxsens.nuisance.learners import regression, training
from jaxsens_kernels import hardware


def rms(error):
    return np.sqrt(np.mean(np.square(error)))


def errors(fitted, source):
    nuisances = fitted._study.nuisances
    assert (np.diff(nuisances.cdf.swapaxes(1, 2)[:, :N1]) >= -1e-6).all() and (
        nuisances.cdf.swapaxes(1, 2)[:, :N1][..., -1] == 1
    ).all()
    return rms(nuisances.cdf.swapaxes(1, 2)[:, :N1] - true_cdf(source, fitted.thresholds)), rms(
        nuisances.probabilities.propensity[1][:N1] - propensity(source)
    )


def test_linear_recovers_all_three_nuisances():
    assert max(errors(usual_fit(), tables()[0])) < 0.035
    ratio = usual_fit()._study.nuisances.probabilities.density_ratio[:N1]
    assert rms(np.log(ratio / true_nuisances(*tables())["density_ratio"])) < 0.12


def test_mlp_matches_linear_on_a_line_and_beats_it_on_a_curve():
    source, target = tables()
    line = errors(fit(source, target, learner="mlp"), source)
    assert (np.array(line) < 1.15 * np.array(errors(usual_fit(), source))).all()
    # The same study, seen through a covariate whose effect is now V-shaped.
    signs = np.random.default_rng(0).choice([-1, 1], N1)
    bent = source.assign(x=signs * (source.x + 4).clip(0.1) ** 2)
    with pytest.warns(jaxsens.AnalysisWarning):
        curve, straight = (
            errors(fit(bent, target, learner=name), source)[0] for name in ("mlp", "linear")
        )
    assert curve < 0.6 * straight


def test_predictions_never_see_their_own_fold(x64):
    source, target = tables()
    cuts = np.r_[-20, np.linspace(-2, 5, 57), 20]
    before = fit(source, target, learner="mlp", thresholds=cuts)._study
    key = split_keys((0, 0), 0)[0]
    own = np.array(folds.assign_folds(key, before.sample, 5)[0])[:N1] == 0
    source.loc[own, "y"] = source.y[own].to_numpy()[::-1]
    after = fit(source, target, learner="mlp", thresholds=cuts)._study
    change = np.abs(
        after.nuisances.cdf.swapaxes(1, 2)[:, :N1] - before.nuisances.cdf.swapaxes(1, 2)[:, :N1]
    )
    assert change[:, own].max() < 1e-3 and change[:, ~own].max() > 0.05


def test_cells_without_folds_are_the_empirical_shares():
    source, target = tables()
    nuisances = (
        fitted := fit(source, target, learner="cells", covariates=["u"], folds=1)
    )._study.nuisances
    below = pd.DataFrame(source.y.to_numpy()[:, None] <= fitted.thresholds)
    shares = below.groupby([source.a, source.u]).mean()
    assert_allclose(
        nuisances.cdf.swapaxes(1, 2)[:, N1:][1], shares.loc[1].loc[target.u], atol=1e-12
    )
    assert_allclose(
        nuisances.probabilities.propensity[1][:N1], source.groupby("u").a.transform("mean")
    )
    ratio = target.u.value_counts(normalize=True) / source.u.value_counts(normalize=True)
    assert_allclose(nuisances.probabilities.density_ratio[:N1], ratio[source.u])


def test_an_arm_that_a_cell_lacks_gets_the_stated_rule():
    source, target = tables()
    source.loc[source.u == 1, "a"] = 0
    with pytest.warns(jaxsens.AnalysisWarning, match="overlap between the arms.*'u'|Clipped"):
        fitted = fit(source, target, learner="cells", covariates=["u"], folds=1)
    row, nuisances = source.u.argmax(), fitted._study.nuisances
    assert nuisances.probabilities.propensity[1][row] == pytest.approx(0.5 / (source.u.sum() + 0.5))
    assert_allclose(
        nuisances.cdf.swapaxes(1, 2)[:, :N1][1, row],
        (source.y[source.a == 1].to_numpy()[:, None] <= fitted.thresholds).mean(0),
    )


def test_binary_outcome_without_a_target_or_an_estimated_propensity():
    source, _ = tables()
    source = source.assign(y=source.y > 1, e=propensity(source))
    row = fit(source, None, propensity="e").ate(**PAIRS).to_frame().iloc[0]
    truth = -np.diff(true_cdf(source, 1.0).mean(1), axis=0).item()
    assert row.ci_lower < truth < row.ci_upper < row.ci_lower + 0.12


def test_scikit_learn_estimators_for_each_nuisance():
    source, target = tables()
    boosted = LGBMClassifier(n_estimators=40, num_leaves=4, verbose=-1, n_jobs=1)
    learner = {
        "cdf": LinearRegression(),
        "propensity": boosted,
        "density_ratio": make_pipeline(StandardScaler(), LogisticRegression()),
    }
    assert (
        max(
            errors(
                fit(source.assign(w=1 + source.index % 2), target, learner=learner, weights="w"),
                source,
            )
        )
        < 0.07
    )
    assert max(errors(fit(source, target, learner=LogisticRegression()), source)) < 0.05
    with pytest.raises(jaxsens.InputError, match="takes no sample_weight"):
        fit(
            source.assign(w=1 + source.index % 2),
            target,
            learner=KNeighborsClassifier(),
            weights="w",
        )


def test_estimators_are_seeded_and_left_untouched():
    forest = ExtraTreesRegressor(3, min_samples_leaf=50)
    learner = {"cdf": "linear", "propensity": forest, "density_ratio": "linear"}
    first, again, other = (
        fit(*tables(), learner=learner, seed=s)._study.nuisances.probabilities.propensity[1]
        for s in (1, 1, 2)
    )
    assert_array_equal(first, again)
    assert (
        (first != other).any()
        and forest.random_state is None
        and not hasattr(forest, "estimators_")
    )


class Squares(nnx.Module):
    def __init__(self, inputs, outputs, *, rngs):
        self.layer, self.dropout = (
            nnx.Linear(inputs, outputs, rngs=rngs),
            nnx.Dropout(0.1, rngs=rngs),
        )

    def __call__(self, x):
        return self.layer(self.dropout(x * x))


def test_a_flax_module_learns_what_linear_cannot():
    source, target = tables()
    truth = 1 / (1 + np.exp(1 - source.x**2))
    source["a"] = 1 * (np.random.default_rng(3).random(N1) < truth)
    fits = [
        fit(source, None, learner={"cdf": "linear", "propensity": Squares}, seed=s)
        for s in range(3)
    ]
    misses = [rms(f._study.nuisances.probabilities.propensity[1] - truth) for f in fits]
    assert np.mean(misses) < 0.07 < truth.std() / 2
    with pytest.raises(jaxsens.InputError, match="not an instance"):
        fit(source, target, learner=Squares(3, 1, rngs=nnx.Rngs(0)))


def test_no_network_is_trained_on_too_few_rows_and_the_fit_says_so():
    source = tables()[0].head(240).assign(a=lambda t: 1 * (t.x.abs() > 0.7))
    ours, linear = (fit(source, None, learner=name) for name in ("mlp", "linear"))
    assert_allclose(
        *(f._study.nuisances.probabilities.propensity for f in (ours, linear)), atol=1e-6
    )
    assert "No network was trained for the propensity" in " ".join(ours.warnings)


def test_padding_a_networks_inputs_changes_nothing(monkeypatch):
    source = tables()[0].assign(a=lambda t: 1 * (t.x**2 + t.noise > 1))
    learner = {"cdf": "linear", "propensity": jaxsens.MLP(max_steps=60)}
    usual = fit(source, None, learner=learner)._study.nuisances.probabilities.propensity
    monkeypatch.setattr(training, "_LEAST_FEATURES", 9)
    assert_allclose(
        fit(source, None, learner=learner)._study.nuisances.probabilities.propensity,
        usual,
        atol=1e-3,
    )
    assert rms(usual - fit(source, None)._study.nuisances.probabilities.propensity) > 0.02


def test_the_same_seed_gives_the_same_numbers_under_any_global_setting():
    code = """
import jax
before = dict(jax.config.values)
import helpers
print(helpers.fit(*helpers.tables(), learner="mlp").qte(**helpers.PAIRS).to_frame().to_json())
assert before == {name: jax.config.values[name] for name in before}
"""
    settings = os.environ | {"JAX_ENABLE_X64": "1", "JAX_DEFAULT_PRNG_IMPL": "rbg"}
    before = dict(jax.config.values)
    ours = fit(*tables(), learner="mlp").qte(**PAIRS).to_frame()
    assert before == dict(jax.config.values)
    theirs = subprocess.check_output(
        [sys.executable, "-c", code], text=True, env=settings, cwd=Path(__file__).parents[1]
    )
    assert theirs.strip() == ours.to_json()
    assert not ours.equals(fit(*tables(), learner="mlp", seed=1).qte(**PAIRS).to_frame())


def test_traced_folds_equal_numpys_in_turn_and_batched(x64):
    rng, rows = np.random.default_rng(0), np.arange(60)
    x = rng.normal(size=(60, 3)).astype(np.float32)

    def probabilities(x, weight):
        task = folds.Task(
            x=x,
            cell=rows,
            weight=weight,
            fold=rows % 3,
            holdout=rows % 5 == 0,
            folds=3,
            cells=1,
            rows=60,
            size=60,
        )
        key = (0,) if isinstance(x, np.ndarray) else jax.random.key(0)
        return jaxsens.Linear().probability(key, task, x[:, 0] + x[:, 1] ** 2 > 1)

    for accelerator in (False, True):
        with hardware.tracing_for(accelerator):
            found = jax.jit(lambda *arrays: probabilities(*arrays))(x, np.ones(60))
        assert_allclose(found, probabilities(x, np.ones(60)), atol=1e-3)
    assert np.std(found) > 0.1


def test_no_lapack_call_is_batched_on_a_cpu():
    """Batched ones wait on XLA's thread pool from inside it, and can hang a two-core machine."""

    def both(x):
        return regression.ridge_with(x, x[:, 1])(x[:, 0]), regression.logistic(
            x, x[:, 0] > 0, x[:, 1]
        )

    traced = jax.jit(jax.vmap(jax.vmap(both))).trace(np.ones((3, 5, 20, 4), np.float32))
    text = traced.lower(lowering_platforms=("cpu",)).as_text()
    shapes = re.findall(r"@lapack_.* : \(tensor<([\dx]+)f32>", text)
    assert len(shapes) >= 3 and all(shape.count("x") == 2 for shape in shapes)
