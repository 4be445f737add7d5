"""Estimates and limits from true nuisances, against plain NumPy and the known truth."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm, t

import jaxsens
import reference
from helpers import GRID, N0, N1, PAIRS, compilations, fit, tables, true_nuisances, usual_fit
from jaxsens import kernels
from jaxsens_kernels import hardware

TAUS = np.array([0.25, 0.5, 0.75])
LIMITS = ["ci_lower", "lower", "upper", "ci_upper"]


@cache
def oracle():
    given = true_nuisances(*tables())
    return given, jaxsens.from_nuisances(**given)


@cache
def plain_terms(**options):
    """Row terms at (2, 1.5), by the reference loop."""
    given = oracle()[0]
    e, e0 = (np.stack([1 - given[k], given[k]]) for k in ("propensity", "target_propensity"))
    source = kernels.Source(
        given["cdf"], e, given["treatment"], given["outcome"], given["density_ratio"] / N1
    )
    target = kernels.Target(given["target_cdf"], e0, np.full(N0, 1 / N0))
    zeta, level = reference.row_terms(source, target, given["thresholds"], 2, 1.5, **options)
    return zeta, level / N0


def plain_hull(curves, cuts):
    q = cuts[(np.sort(curves)[..., None, :] >= TAUS[:, None]).argmax(-1)]
    return np.c_[q[1, 1] - q[0, 0], q[1, 0] - q[0, 1]]


def at_largest(result):
    return result.to_frame().query("gamma == 2 and lam == 1.5")


@pytest.mark.parametrize(
    "asked, plain",
    [
        ({}, {}),
        ({"estimator": "no_propensity"}, {"known": True}),
        ({"relaxation": "product"}, {"product": True}),
        ({"estimator": "plug_in"}, {}),
    ],
)
def test_hull_equals_a_plain_inversion(asked, plain):
    zeta, level = plain_terms(**plain)
    curves = level.sum(-1) + zeta.sum(-1) * (asked.get("estimator") != "plug_in")
    ours = at_largest(oracle()[1].qte(**PAIRS, **asked))[["lower", "upper"]]
    assert_allclose(ours, plain_hull(curves, oracle()[0]["thresholds"]), atol=1e-12)


def test_uniform_band_has_the_papers_width():
    zeta, level = plain_terms()
    curves = zeta.sum(-1) + level.sum(-1)
    values = np.concatenate([zeta, level - curves[..., None] / N0], -1).reshape(-1, N1 + N0)
    width = np.quantile(
        np.abs(values @ np.random.default_rng(0).normal(size=(N1 + N0, 3000))).max(0), 0.95
    )
    frame = at_largest(oracle()[1].cdf(**PAIRS, band="uniform")).query("arm == 1")
    expected = np.maximum.accumulate(np.clip(curves[1, 0] - width, 0, 1))
    assert_allclose(frame.ci_lower, expected, atol=0.07 * width)


def test_default_limits_are_near_the_sup_t_wald_limits_on_smooth_data():
    default, wald = (
        oracle()[1].qte(**PAIRS, band=band).to_frame() for band in ("studentized", "wald")
    )
    excess = [((f.ci_upper - f.upper) + (f.lower - f.ci_lower)).mean() for f in (default, wald)]
    # Six one-sided statements need 2.39 where one needs 1.96; rounding outward adds more.
    assert 1.15 < excess[0] / excess[1] < 1.9


@pytest.mark.parametrize("band", ["studentized", "uniform", "wald"])
def test_limits_nest_and_hold_the_true_effect(band):
    result = oracle()[1].qte(**PAIRS, band=band, joint=True).to_frame()
    assert list(result) == ["tau", "gamma", "lam", "lower", "upper", "ci_lower", "ci_upper"]
    assert (np.diff(result[LIMITS]) >= 0).all() and (
        (result.ci_lower <= 1) & (result.ci_upper >= 1)
    ).all()
    point = result.groupby("tau").lower.transform("first")
    assert ((result.lower <= point) & (point <= result.upper)).all()
    single = oracle()[1].qte(**PAIRS, band=band).to_frame()
    assert (result.ci_lower <= single.ci_lower).all() and (result.ci_upper > single.ci_upper).any()


def test_default_band_covers_and_is_much_tighter_than_the_papers():
    covered, excess = [], []
    for seed in range(12):
        fitted = fit(*tables(seed))
        frames = [fitted.qte(**PAIRS, band=band).to_frame() for band in ("studentized", "uniform")]
        point = frames[0].query("gamma == 1 and lam == 1")
        covered.append(((point.ci_lower <= 1) & (point.ci_upper >= 1)).all())
        excess.append([(f.ci_upper - f.ci_lower - f.upper + f.lower).median() for f in frames])
    assert np.mean(covered) >= 0.9
    assert np.divide(*np.mean(excess, 0)) < 0.7


def test_an_estimate_does_not_depend_on_the_other_pairs():
    alone, dense = (
        oracle()[1].qte(**PAIRS).to_frame(),
        oracle()[1].frontier(TAUS, **GRID).to_frame(),
    )
    both = alone.merge(dense, on=["tau", "gamma", "lam"])
    assert len(both) == 6
    assert_array_equal(both[["lower_x", "upper_x"]], both[["lower_y", "upper_y"]])


def test_arm_quantiles_give_the_hull_and_hold_the_truth():
    frame = oracle()[1].quantiles(**PAIRS).to_frame()
    q = frame.set_index(["arm", "bound"]).sort_index().estimate
    assert_allclose(
        q[1, "lower"].to_numpy() - q[0, "upper"].to_numpy(),
        oracle()[1].qte(**PAIRS).to_frame().lower,
    )
    point = frame.query("gamma == 1 and lam == 1")

    def true_cdf(y):
        return sum(
            w * norm.cdf(y - point.arm, 0.15 + 1.5 * u, 1.25**0.5) for u, w in ((0, 0.3), (1, 0.7))
        )

    assert ((true_cdf(point.ci_lower) < point.tau) & (point.tau < true_cdf(point.ci_upper))).all()


def test_envelopes_are_ordered_cdfs():
    values = oracle()[1].cdf(**PAIRS).to_frame()[LIMITS].to_numpy().reshape(2, -1, 4, 4)
    assert (np.diff(values, axis=1) >= 0).all() and (np.diff(values) >= 0).all()
    assert values.min() == 0 and values.max() == 1


def test_the_cdf_band_reaches_further_toward_a_half_than_into_a_tail():
    frame = oracle()[1].cdf(**PAIRS).to_frame().query("gamma == 1 and lam == 1")
    frame = frame.query("0 < ci_lower and ci_upper < 1 and abs(lower - 0.5) > 0.25")
    lean = (frame.ci_lower + frame.ci_upper) / 2 - frame.lower
    assert len(frame) > 20 and (np.sign(lean) == np.sign(0.5 - frame.lower)).all()


def test_a_band_that_never_reaches_tau_is_infinite_unless_the_support_is_declared():
    taus = (0.0005, 0.5, 0.9995)
    for band in ("studentized", "uniform"):
        result = usual_fit().qte(taus, **PAIRS, band=band)
        frame = result.to_frame()
        assert_array_equal(np.isinf(frame.ci_upper) & np.isinf(frame.ci_lower), frame.tau != 0.5)
        assert "support=" in result.warnings[0]
    bounded = fit(*tables(), support=(-10, 12)).qte(taus, **PAIRS).to_frame()
    assert 6 < bounded.ci_upper.max() <= 22


def test_atoms_are_exact_and_wald_warns_there():
    source, target = tables()
    fitted = fit(source.assign(y=(source.y - 2.5).clip(0)), target, support=(0, None))
    frame = fitted.qte((0.1, 0.2, 0.8), gamma=[1, 1.1], lam=[1, 1.1]).to_frame()
    assert (frame.query("tau < 0.5")[LIMITS] == 0).all(axis=None)
    with pytest.warns(jaxsens.AnalysisWarning, match="atom at y = 0"):
        fitted.qte(**PAIRS, band="wald")
    assert any("atom" in note for note in fitted.diagnostics(**PAIRS).warnings)


def test_mean_effect_is_aipw_whatever_the_tails():
    given = dict(oracle()[0])
    given["outcome"] = np.where(np.arange(N1) % 97 == 0, 300.0, given["outcome"])
    frame = jaxsens.from_nuisances(**given).ate(**PAIRS).to_frame()
    shifted = given["outcome"] + 200 * (given["outcome"] == 300) * (
        np.cumsum(given["outcome"] == 300) % 2 - 0.5
    )
    weight = (
        given["density_ratio"]
        / N1
        * (given["treatment"] - given["propensity"])
        / (given["propensity"] * (1 - given["propensity"]))
    )
    again = jaxsens.from_nuisances(**given | {"outcome": shifted}).ate(**PAIRS).to_frame()
    # Outcomes far past the last threshold count in full.
    assert again.lower[0] - frame.lower[0] == pytest.approx(
        weight @ (shifted - given["outcome"]), abs=1e-3
    )

    source, _ = tables()
    terms = weight * (source.y - 0.5 * source.x - 1.5 * source.u - source.a)
    row = oracle()[1].ate(**PAIRS).to_frame().iloc[0]
    assert row.lower == row.upper == pytest.approx(1 + terms.sum(), abs=2e-3)
    # Limits allow for each arm's skewness, and for the noise in their own variance.
    se = np.linalg.norm(terms)
    skew = ((terms / se) ** 3).groupby(source.a).sum().clip(lower=0).sum()
    critical = t.ppf(0.975, 1 + 1 / ((terms / se) ** 4).sum()) + skew * (2 * 1.96**2 + 1) / 3
    assert row.ci_upper - row.upper == pytest.approx(critical * se, rel=0.01)


def test_mean_bounds_solve_the_linear_program():
    """With empirical nuisances and no covariates, the estimate is the sample's own bound."""
    values, counts = np.array([0.0, 1, 4, 10]), np.array([[30, 20, 7, 3], [5, 10, 15, 10]])
    arm, y = np.repeat([0, 1], counts.sum(1)), np.repeat(np.tile(values, 2), counts.ravel())
    mass = counts / counts.sum(1, keepdims=True)
    cdf = mass.cumsum(1)[:, None].repeat(100, 1)
    fitted = jaxsens.from_nuisances(
        outcome=y, treatment=arm, thresholds=values, cdf=cdf, propensity=np.full(100, 0.4)
    )
    control, treated = (
        reference.two_layer_program(mass[a], values, e, 2, 1.5) for a, e in ((0, 0.6), (1, 0.4))
    )
    row = at_largest(fitted.ate(**PAIRS)).iloc[0]
    assert_allclose(
        [row.lower, row.upper], [treated[0] - control[1], treated[1] - control[0]], atol=1e-9
    )


@pytest.mark.parametrize("tau, options", [(TAUS, {}), (TAUS, {"band": "uniform"}), ("ate", {})])
def test_frontier_regions_nest_and_grow(tau, options):
    result = oracle()[1].frontier(tau, **GRID, null=-0.1, **options)
    frame = result.to_frame()
    assert_allclose(frame.kappa, np.minimum(frame.upper + 0.1, -0.1 - frame.lower))
    regions = frame[["inner", "broken", "outer"]].to_numpy(int).reshape(-1, 7, 6, 3)
    assert all((np.diff(regions, axis=axis) >= 0).all() for axis in (1, 2, 3))
    assert regions[..., 0].sum() < regions[..., 1].sum() < regions[..., 2].sum()
    # The paper's one width is set by the grid's far corner, and here leaves no inner set.
    assert options or regions[..., 0].any() and not regions[..., 2].all()
    breakdown = result.breakdown()
    assert (breakdown.ci_lower < breakdown.estimate.fillna(np.inf)).all()
    if not isinstance(tau, str):
        smallest = frame[frame.broken].eval("product = gamma * lam").groupby("tau")["product"].min()
        assert (breakdown.query("along == 'product'").estimate.to_numpy() <= smallest + 1e-3).all()


def test_mean_breakdown_is_where_the_bound_and_its_limit_reach_the_null():
    row = oracle()[1].frontier("ate", **GRID).breakdown().set_index("along").loc["lam"]
    frame = oracle()[1].ate(gamma=[1, 2], lam=[row.estimate, row.ci_lower]).to_frame()
    assert abs(frame.lower[0]) < 0.02 and abs(frame.ci_lower[1]) < 0.02


def test_nearby_shapes_and_new_questions_compile_nothing():
    def ask(rows, covariates, count, taus, steps):
        source, target = tables()
        fitted = fit(
            source.head(rows),
            target.head(rows // 2),
            covariates=covariates,
            thresholds=count,
            learner="mlp",
        )
        pairs = {"gamma": np.linspace(1, 2, steps), "lam": [1, 1.3], "alpha": 0.2 / steps}
        fitted.qte(taus, **pairs), fitted.ate(**pairs), fitted.cdf(**pairs), fitted.calibrate("x")
        fitted.frontier(
            taus[0], gamma=np.linspace(1, 3, 4 * steps), lam=np.linspace(1, 2, 5 * steps)
        )
        return fitted

    ask(1500, ["x", "u", "noise"], 61, [0.5], 2)
    with compilations() as seen:
        fitted = ask(1363, ["x", "u"], 40, [0.2, 0.4, 0.9], 3)
        fitted.subgroup({"u": 1}).qte()
    assert seen == []
    with compilations() as seen:
        kernels.rearrange(np.zeros(17))
    assert seen, "the counter itself must work"


def test_the_size_of_blocks_changes_nothing(monkeypatch):
    def answers():
        fitted = fit(*tables())
        return [
            fitted.qte(**PAIRS),
            fitted.ate(**PAIRS),
            fitted.qte(gamma=np.linspace(1, 2, 7), lam=np.linspace(1, 2, 7)),
        ]

    usual = answers()
    monkeypatch.setattr(hardware, "accelerated", lambda: True)
    for first, second in zip(usual, answers(), strict=True):
        assert_allclose(first.to_frame(), second.to_frame(), atol=1e-5)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"gamma": 0.5}, "gamma.*at least 1"),
        ({"lam": [1, np.inf]}, "lam.*finite"),
        ({"taus": [0.5, 1]}, "tau.*between 0 and 1"),
        ({"alpha": 0}, "alpha"),
        ({"band": "wide"}, "band must be one of"),
        ({"draws": 10}, "draws.*from 19"),
        ({"band": "wald", "method": "subsample"}, "does not resample"),
        ({"method": "bootstrap"}, "from_nuisances cannot do"),
        ({"subsample_size": 50}, "needs method='subsample'"),
        ({"gamma": np.linspace(1, 2, 5000), "lam": np.linspace(1, 2, 5000)}, "past the limit"),
    ],
)
def test_bad_questions_are_refused(options, message):
    with pytest.raises(jaxsens.InputError, match=message):
        oracle()[1].qte(**options)


@pytest.mark.parametrize(
    "name, spoil, message",
    [
        ("cdf", lambda x: x[0], r"cdf must have shape \[2, 1500, 61\]"),
        ("cdf", lambda x: x[..., ::-1], "must not decrease"),
        ("cdf", lambda x: 2 * x, r"lie in \[0, 1\]"),
        ("propensity", np.round, "strictly between"),
        ("outcome", lambda x: x * np.nan, r"outcome\[0\] is nan"),
        ("thresholds", lambda x: x[::-1], "strictly increasing"),
        ("density_ratio", lambda x: -x, "negative"),
        ("target_cdf", lambda x: None, "also give target_cdf"),
    ],
)
def test_bad_nuisances_are_refused(name, spoil, message):
    given = oracle()[0]
    with pytest.raises(jaxsens.InputError, match=message):
        jaxsens.from_nuisances(**given | {name: spoil(given[name])})
