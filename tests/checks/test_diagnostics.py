"""Diagnostics, calibration and plots."""

import dataclasses
import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist
from scipy.special import expit, logit, ndtr
from sklearn.metrics import roc_auc_score

import jaxsens
from helpers import (
    GRID,
    N1,
    PAIRS,
    analyse,
    coin,
    fit,
    row,
    table,
    tables,
    true_nuisances,
    usual_fit,
)
from jaxsens.results.plots import plane


def test_diagnostics_equal_their_definitions():
    source, target = tables()
    checks = usual_fit().diagnostics(**PAIRS)
    value, nuisances = checks.to_frame().set_index("metric").value, usual_fit()._study.nuisances
    ratio = nuisances.probabilities.density_ratio[:N1]
    assert value.propensity_auc == pytest.approx(
        roc_auc_score(source.a, nuisances.probabilities.propensity[1, :N1])
    )
    assert value.sampling_auc == pytest.approx(
        roc_auc_score(np.arange(2400) >= N1, nuisances.probabilities.density_ratio)
    )
    assert value.effective_size_source == pytest.approx(ratio.sum() ** 2 / (ratio**2).sum())
    assert value.density_ratio_q95 == pytest.approx(np.quantile(ratio, 0.95), rel=0.01)
    smd = (target.mean() - source.mean()) / np.sqrt((target.var(ddof=0) + source.var(ddof=0)) / 2)
    balance = checks.balance().set_index("covariate")
    assert balance.samples_smd.to_dict() == pytest.approx(smd.dropna().to_dict(), abs=1e-5)
    assert balance.filter(like="weighted").abs().max(axis=None) < 0.06
    assert value.cdf_calibration_error < 0.01 and checks.warnings == ()


def test_poor_overlap_and_new_levels_name_the_covariate():
    source, target = tables()
    with pytest.warns(jaxsens.AnalysisWarning) as caught:
        fitted = fit(source, target.assign(noise=target.noise + 4))
    assert fitted.warnings == tuple(str(warning.message) for warning in caught)
    assert "overlap in 'noise'" in fitted.warnings[0] and not any(
        "'x'" in note for note in fitted.warnings
    )
    with pytest.warns(jaxsens.AnalysisWarning, match="No overlap in 'u': .* has 'rural'"):
        fit(source.assign(u="urban"), target.assign(u=np.where(target.u, "rural", "urban")))
    with pytest.warns(jaxsens.AnalysisWarning, match="Clipped .* of the density ratios to 2"):
        fit(source, target, max_ratio=2)


def test_supplied_nuisances_warn_of_poor_overlap_too():
    given = true_nuisances(*tables())
    with pytest.warns(jaxsens.AnalysisWarning, match="overlap between the samples"):
        jaxsens.from_nuisances(**given | {"density_ratio": given["density_ratio"] / 10})


def test_a_cell_on_a_switch_calls_for_subsampling():
    fitted = fit(*tables(), learner="cells", covariates=["u"], folds=1)
    table = fitted.diagnostics(**PAIRS).regularity()
    assert np.isinf(table.query("gamma == 1 and lam == 1").switch_margin).all()
    # Choose Γ so that the larger cell is at Γ/(Γ + 1) where the lower envelope crosses 1/2.
    gammas = np.linspace(1.2, 3, 10)
    found = [fitted.diagnostics(gamma=[1, gamma], lam=[1, 1.01]) for gamma in gammas]
    crowded = [checks for checks in found if checks.regularity().prefer_subsampling.any()]
    assert crowded and all("method='subsample'" in checks.warnings[0] for checks in crowded)


def true_benchmarks():
    """Γ and Λ for leaving out `u`, from the design in `helpers.tables`."""
    x, u, share = (
        np.random.default_rng(0).normal(0.3, 1, (20_000, 1)),
        np.arange(2),
        np.array([0.6, 0.4]),
    )
    e = expit(0.4 * x + u - 0.5)
    odds = np.exp(np.abs(logit(e) - logit(e @ share)[:, None]))
    gamma = np.quantile(odds, 0.95, weights=share * np.log(odds), method="inverted_cdf")
    cdf = ndtr(np.linspace(-7, 9, 4001)[:, None] - 1.5 * u)
    ratios = 10 * np.diff(np.interp(np.linspace(0, 1, 11), cdf @ share, cdf @ [0.3, 0.7]))
    return float(gamma), np.exp(np.abs(np.log(ratios)).max())


@pytest.mark.parametrize("learner", ["linear", "mlp"])
def test_calibration_finds_the_known_values_and_one_for_noise(learner):
    table = (
        fit(*tables(), learner=learner).calibrate(["u", "noise"]).to_frame().set_index("covariate")
    )
    assert tuple(table.loc["u"]) == pytest.approx(true_benchmarks(), rel=0.15)
    assert table.gamma["noise"] < 1.2 and table.lam["noise"] < 1.05


def test_calibration_groups():
    table = (
        usual_fit().calibrate({"both": ["x", "u"], "alone": "u"}).to_frame().set_index("covariate")
    )
    assert (table.loc["both"] > table.loc["alone"]).all()
    with pytest.raises(jaxsens.InputError, match="'age' is not a covariate.*'noise'"):
        usual_fit().calibrate(["age"])


def test_results_print_plot_and_cannot_change():
    name = r"$\undefined$ <b>"
    source, target = tables()
    fitted = fit(source.rename(columns={"y": name}), target, outcome=name)
    checks, benchmarks = fitted.diagnostics(**PAIRS), fitted.calibrate(["u", "x"])
    results = [ask(**PAIRS) for ask in (fitted.qte, fitted.ate, fitted.cdf, fitted.quantiles)]
    results += [fitted.means(**PAIRS), fitted.risk(1, "odds", **PAIRS), fitted.survival(**PAIRS)]
    plots = [(result, {}) for result in (*results, benchmarks)] + [(results[0], {"x": "lam"})]
    plots += [
        (checks, {"kind": k}) for k in ("overlap", "propensity", "balance", "cdf_calibration")
    ]
    plots += [(fitted.frontier((0.25, 0.5, 0.75), **GRID), {"tau": 0.5, "calibration": benchmarks})]
    for result, options in plots:
        ax = Figure().add_subplot()
        assert result.plot(ax, **options) is ax and ax.get_xlabel()
        # A balance plot names its rows instead.
        assert ax.get_ylabel() or options == {"kind": "balance"}
        ax.figure.savefig(io.BytesIO(), dpi=30)
        frame = result.to_frame()
        frame.iloc[0, 1] = frame.iloc[0, 1] * 2
        assert not result.to_frame().equals(frame) and frame.columns[0] in repr(result)
        with pytest.raises(dataclasses.FrozenInstanceError):
            result.warnings = ()
    ax = results[0].plot()
    drawn = np.concatenate([line.get_ydata() for line in ax.lines])
    assert np.isin(results[0].to_frame()[["lower", "upper", "ci_lower", "ci_upper"]], drawn).all()


def test_a_rare_strong_covariate_gets_a_benchmark_that_covers_leaving_it_out():
    rng = np.random.default_rng(1)
    x, u = rng.normal(size=(12_000, 1)), coin(rng, np.full(12_000, 0.015))
    a = coin(rng, expit(-1 + 0.3 * x[:, 0] + 2.3 * u))
    data = table(np.c_[x, u], a=a, y=a + 3 * u + rng.normal(size=12_000))
    whole = analyse(data)
    gamma = row(whole.calibrate("x1")).gamma
    assert 6 < gamma < 14
    assert row(analyse(data, covariates=["x0"]).ate(gamma=gamma)).lower < row(whole.ate()).lower


def test_a_rare_binary_outcome_gets_its_risk_ratio_as_lambda():
    rng = np.random.default_rng(2)
    u, there = coin(rng, np.full((12_000, 1), 0.2)), coin(rng, np.full((4000, 1), 0.7))
    data = table(u, a=coin(rng, np.full(12_000, 0.5)), y=coin(rng, 0.01 + 0.07 * u[:, 0]))
    assert row(analyse(data, table(there)).calibrate()).lam == pytest.approx(
        0.059 / 0.024, rel=0.15
    )


def test_benchmarks_at_one_point_get_numbers_that_do_not_collide():
    places = plane.badge_places(np.zeros((8, 2))) / plane._BADGE
    assert pdist(places).min() > 0.99 and places.min() > 0.5


def test_letters_that_no_font_has_are_explained():
    source, target = tables()
    result = fit(source.rename(columns={"y": "\U0010fffd"}), target, outcome="\U0010fffd").qte()
    with pytest.warns(jaxsens.AnalysisWarning, match="No font .* Noto Sans CJK"):
        result.plot(Figure().add_subplot())
