"""Weights, clusters, repeats and resampling."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

import jaxsens
from helpers import (
    N0,
    N1,
    PAIRS,
    analyse,
    fit,
    table,
    tables,
    true_cdf,
    true_nuisances,
    usual_fit,
    width,
)
from jaxsens.engine.limits.resample import Scheme, resample, subsampling
from jaxsens.nuisance.folds import assign_folds


def excess(result):
    frame = result.to_frame()
    return (frame.ci_upper - frame.ci_lower - frame.upper + frame.lower).to_numpy()


def test_integer_weights_give_the_estimate_of_repeated_rows():
    source, target = tables()
    given = true_nuisances(source, target)
    # The counts keep each total, so both fits have the usual shapes.
    counts, target_counts = (np.resize([3, 0, 1, 0, 2, 0], n) for n in (N1, N0))
    copies = true_nuisances(
        source.loc[source.index.repeat(counts)], target.loc[target.index.repeat(target_counts)]
    )
    given.update(
        thresholds=copies["thresholds"],
        cdf=true_cdf(source, copies["thresholds"]),
        target_cdf=true_cdf(target, copies["thresholds"]),
    )
    weighted = jaxsens.from_nuisances(**given, weights=counts, target_weights=target_counts)
    repeated = jaxsens.from_nuisances(**copies)
    for ask in (jaxsens.Fit.qte, jaxsens.Fit.ate):
        assert_allclose(
            *(ask(f, **PAIRS).to_frame()[["lower", "upper"]] for f in (weighted, repeated)),
            atol=1e-10,
        )


def test_rows_copied_within_clusters_narrow_nothing():
    source, target = (t.assign(id=t.index) for t in tables())
    tripled = fit(pd.concat([source] * 3), pd.concat([target] * 3), cluster="id")
    for ask in (jaxsens.Fit.qte, jaxsens.Fit.ate):
        ratio = excess(ask(tripled, **PAIRS)) / excess(ask(usual_fit(), **PAIRS))
        assert np.median(ratio) == pytest.approx(1, abs=0.04)


def clustered_tables():
    """Sites of ten share their arm and a shock to the outcome."""
    source, target = tables()
    rng, site = np.random.default_rng(1), np.arange(N1) // 10
    arm = rng.integers(0, 2, 150)[site]
    source = source.assign(
        site=site, a=arm, y=source.y - source.a + arm + rng.normal(size=150)[site]
    )
    return source, target.assign(site=np.arange(N0) // 10)


def test_clusters_widen_limits_by_the_design_effect():
    alone, together = (fit(*clustered_tables(), cluster=c).ate(**PAIRS) for c in (None, "site"))
    assert 1.7 < excess(together)[0] / excess(alone)[0] < 2.8


def test_resamples_and_folds_keep_clusters_whole():
    sample = fit(*clustered_tables(), cluster="site")._study.sample
    unit = sample.unit + 1000 * (np.arange(N1 + N0) >= N1)
    fold = np.array(assign_folds((0,), sample, 5)[0])
    assert (pd.Series(fold).groupby(unit).nunique() == 1).all()
    assert np.ptp(np.bincount(fold[:N1], sample.treatment[:N1])) <= 10

    uneven = sample.take(np.flatnonzero(np.arange(N1 + N0) % 10 <= unit % 10), n_source=825)
    uneven = replace(uneven, outcome=unit[np.arange(N1 + N0) % 10 <= unit % 10] * 1.0)
    drawn = resample((1,), uneven, subsampling(uneven, 40))
    sizes = pd.Series(np.array(drawn.outcome)[np.array(drawn.weight) > 0]).value_counts()
    assert drawn.units == (25, 15) and (sizes.index < 1000).sum() == 25 and len(sizes) == 40
    assert (sizes == sizes.index % 10 + 1).all()
    weights = np.array(resample((1,), sample, Scheme()).weight)
    assert (pd.Series(weights).groupby(unit).nunique() == 1).all() and (weights == 0).any()


def test_repeats_average_splits_without_counting_as_data():
    once, thrice = (f.ate(**PAIRS) for f in (usual_fit(), fit(*tables(), repeats=3)))
    assert_allclose(excess(thrice), excess(once), rtol=0.05)
    assert 0 < np.abs(thrice.to_frame().lower - once.to_frame().lower).max() < 0.03


@pytest.fixture(scope="module")
def cells():
    return fit(*tables(), learner="cells", covariates=["u"])


@pytest.mark.parametrize(
    "ask, options",
    [
        (jaxsens.Fit.qte, {"method": "subsample", "subsample_size": 0.85}),
        (jaxsens.Fit.ate, {"method": "bootstrap"}),
    ],
)
def test_refits_agree_with_multipliers_on_regular_data(cells, ask, options):
    usual = ask(cells, **PAIRS)
    assert np.median(excess(ask(cells, **PAIRS, **options)) / excess(usual)) == pytest.approx(
        1.05, abs=0.25
    )


def test_subsample_sizes_are_checked(cells):
    with pytest.raises(jaxsens.InputError, match="whole number from 4 to 2399"):
        cells.qte(method="subsample", subsample_size=5000)
    with pytest.raises(jaxsens.InputError, match="too few to refit"):
        cells.qte(method="subsample", subsample_size=8)


def test_a_users_estimator_refits_on_the_host(cells):
    # With one binary covariate, a linear probability model is the same as cells.
    learner = {"cdf": "cells", "propensity": LinearRegression(), "density_ratio": "cells"}
    own = fit(*tables(), learner=learner, covariates=["u"])
    ours, theirs = (
        f.ate(**PAIRS, method="bootstrap", draws=n) for f, n in ((cells, None), (own, 19))
    )
    assert_allclose(theirs.to_frame().lower, ours.to_frame().lower, atol=1e-5)
    assert_allclose(excess(theirs), excess(ours), rtol=0.5)


@pytest.mark.parametrize("how", ["weight", "gap", "rows", "bootstrap"])
def test_a_domain_keeps_the_units_of_its_design(how, tmp_path):
    """Against the textbook variance of a domain's mean, in which other units have totals of 0."""
    rng, unit = np.random.default_rng(0), np.arange(3000) // (1 if how == "rows" else 25)
    stratum = np.arange(3000) // 150
    inside = (np.arange(3000) % 150 < 50) & (rng.random(3000) < 0.8)
    x = 0.5 * rng.normal(size=3000) + np.linspace(-2, 2, 20)[stratum]
    target = table(x[:, None], unit=unit, stratum=stratum, w=1.0 * inside)
    if how == "gap":
        target = target.assign(x0=target.x0.where(inside), w=1)
    z, a = 2 * rng.normal(size=(2000, 1)), np.arange(2000) % 2
    design = {"target_weights": "w", "target_strata": "stratum", "missing": "drop"}
    design |= {} if how == "rows" else {"target_cluster": "unit"}
    source = table(z, a=a, y=a * z[:, 0] + 0.01 * rng.normal(size=2000))
    analyse(source, target, propensity=0.5, **design).save(tmp_path / "fit")
    asked = {"method": "bootstrap"} if how == "bootstrap" else {}
    totals = np.bincount(unit, inside * (x - x[inside].mean())).reshape(20, -1) / inside.sum()
    expected = 2 * 1.96 * np.sqrt(totals.shape[1] * totals.var(1, ddof=1).sum())
    assert 0.97 < width(jaxsens.load(tmp_path / "fit").ate(**asked)) / expected < 1.25
