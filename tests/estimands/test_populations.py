"""Other populations, several arms, summaries, survey designs, and Λ from data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog
from scipy.special import expit, softmax
from scipy.stats import t

import jaxsens
from helpers import analyse, coin, covers, row, seeds, table, width
from jaxsens import Summary
from jaxsens.engine.limits import contrasts
from jaxsens.engine.process import functionals
from jaxsens.engine.process.curves import ORIGIN
from jaxsens.runtime.threads import computing


def study(rng, n=2000):
    """The effect is 1 + x0."""
    x = np.c_[rng.normal(size=n), coin(rng, np.full(n, 0.4))]
    a = coin(rng, expit(-0.5 + 0.8 * x[:, 0]))
    return table(
        x,
        a=a,
        y=x[:, 0] + a * (1 + x[:, 0]) + rng.normal(size=n),
        x2=rng.choice(["n", "s", "w"], n),
    )


def population(rng, shift, n=1000):
    return study(rng, n).assign(x0=lambda d: d.x0 + shift).filter(like="x")


@pytest.mark.parametrize("focus", [0, 1])
def test_bounds_on_one_arms_people_solve_the_linear_program(focus):
    rng, values = np.random.default_rng(focus), np.array([0.0, 1, 4, 10])
    counts = rng.integers(5, 40, (2, 2, 4))
    x, a, k = np.indices(counts.shape).reshape(3, -1)
    data = pd.DataFrame({"x": x, "a": a, "y": values[k], "n": counts.ravel()})
    fitted = analyse(
        data, counts="n", learner="cells", folds=1, population=("control", "treated")[focus]
    )
    # In each cell, the other arm's outcomes are reweighted by odds ratios within Γ.
    share, mass = (
        counts[:, focus].sum(1) / counts[:, focus].sum(),
        counts[:, 1 - focus] / counts[:, 1 - focus].sum(1)[:, None],
    )
    cells, cost = (
        np.kron(np.eye(2), np.ones(4)) * mass.ravel(),
        (share[:, None] * mass * values).ravel(),
    )
    other = [
        sign * linprog(sign * cost, A_eq=cells, b_eq=[1, 1], bounds=(1 / 2.5, 2.5)).fun
        for sign in (1, -1)
    ]
    means = fitted.means(gamma=2.5).to_frame()[["lower", "upper"]].to_numpy()
    assert_allclose(means[1 - focus], other, atol=1e-5)
    assert_allclose(means[focus], np.average(values, weights=counts[:, focus].sum(0)), atol=1e-5)


def test_the_treated_need_no_target_and_differ_from_everyone():
    data = study(np.random.default_rng(0))
    result = analyse(data, population="treated").ate()
    assert (
        covers(result, 1 + data.x0[data.a == 1].mean())
        and not covers(result, 1)
        and "among the treated" in repr(result)
    )
    with pytest.raises(jaxsens.InputError, match="cannot have a target"):
        analyse(data, data, population="treated")


def test_subgroups_by_value_list_and_range(tmp_path):
    rng = np.random.default_rng(0)
    target = population(rng, 0.2).round(1)
    whole = analyse(study(rng, 4000), target)
    whole.subgroup({"x0": (0.3, 1.5), "X2": ["n", "W"]}).subgroup({"x1": 0}).save(tmp_path / "fit")
    part, rows = (
        jaxsens.load(tmp_path / "fit"),
        target.x0.between(0.3, 1.5, "left") & (target.x2 != "s") & (target.x1 == 0),
    )
    assert_array_equal(part.kept, rows)
    assert (
        covers(part.ate(), 1 + target.x0[rows].mean())
        and not covers(part.ate(), 1.2)
        and whole.kept.all()
    )
    for conditions, message in [
        ({"age": 1}, "not a covariate"),
        ({"x2": "e"}, "never holds 'e'. Choose from 'n', 's', 'w'"),
        ({"x2": (1, 2)}, "range .* of a numeric"),
        ({"x0": (9, None)}, "No one in the population"),
        ({"x0": "> 1"}, "must be a number"),
        ("x0 > 1", "is a dict"),
    ]:
        with pytest.raises(jaxsens.InputError, match=message):
            whole.subgroup(conditions)


def test_trimming_answers_for_those_whom_the_study_covers():
    rng = np.random.default_rng(0)
    source, target = study(rng), population(rng, 2.5).assign(x1=lambda d: d.x1.mask(d.index == 3))
    whole = analyse(source, target, missing="drop")
    part = whole.trim()
    assert not whole.reliable and part.reliable and part.kept.shape == (1000,) and not part.kept[3]
    assert covers(
        part.ate(), 1 + target.x0[part.kept].mean()
    ) and f"left out {999 - part.kept.sum()} of 999" in " ".join(part.warnings)
    first = part.diagnostics().left_out().iloc[0]
    assert first.column == "x0" and first.kept == pytest.approx(
        target.x0[part.kept].mean(), abs=1e-3
    )
    assert analyse(source, population(rng, 0)).trim().kept.mean() > 0.98
    with pytest.raises(jaxsens.InputError, match="nothing to keep"):
        analyse(source, population(rng, 20)).trim()


def test_two_of_three_arms_are_compared_in_everyone():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 1))
    chance = softmax(x * [0, 0.3, 1.2], axis=1)
    arm = (rng.random((4000, 1)) > chance.cumsum(1)).sum(1)
    y = np.where(arm == 2, np.nan, (arm == 1) * (1 + x[:, 0]) + rng.normal(size=4000))
    data = table(x, a=np.array(["usual", "low", "high"])[arm], y=y)
    fitted = analyse(data, treated="low", control="usual")
    assert covers(fitted.ate(), 1) and not covers(analyse(data[arm < 2], treated="low").ate(), 1)
    # For normal noise, an arm's mean moves by (1 − e)(Γ − 1/Γ) φ(Φ⁻¹(Γ/(Γ + 1))).
    found = row(fitted.ate(gamma=2))
    assert (found.upper - found.lower) / 2 == pytest.approx(
        (2 - chance[:, :2].sum(1).mean()) * 1.5 * 0.3636, rel=0.05
    )
    with pytest.raises(jaxsens.InputError, match="treated= and control="):
        analyse(data.fillna(0), treated="low")


def test_a_summary_is_matched_and_its_size_counts(tmp_path):
    source = study(np.random.default_rng(0), 4000)
    figures = {
        "means": {"x0": 0.5, "x1": 0.7},
        "sds": {"x0": 0.8},
        "shares": {"x2": {"n": 0.5, "s": 0.5}},
    }
    exact, sampled = (analyse(source, Summary(**figures, n=n)) for n in (None, 100))
    level = exact._study.raw_weights.level
    assert_allclose(
        level @ np.c_[source.x0, (source.x0 - 0.5) ** 2, source.x1, source.x2 == "w"],
        [0.5, 0.64, 0.7, 0],
        atol=1e-4,
    )
    assert covers(exact.ate(), 1.5) and f"worth {1 / (level**2).sum():.0f} of" in " ".join(
        exact.warnings
    )
    added = (width(sampled.ate()) ** 2 - width(exact.ate()) ** 2) ** 0.5
    assert added == pytest.approx(2 * 1.98 * 0.8 / 10, rel=0.12)
    assert width(sampled.ate(method="bootstrap", draws=39)) == pytest.approx(
        width(sampled.ate()), rel=0.35
    )
    (tmp_path / "t.csv").write_text(
        "covariate,level,mean,sd,n\nx0,,0.5,0.8,100\nx1,,0.7,,\nx2,n,0.5,,\nx2,s,0.5,,\n"
    )
    assert Summary.read(tmp_path / "t.csv") == Summary(**figures, n=100)
    assert row(sampled.calibrate("x0")).lam > 1.3 and covers(
        sampled.subgroup({"x0": (0.5, None)}).ate(), 2.14
    )


@pytest.mark.parametrize(
    "figures, message",
    [
        ({"means": {"x0": 40}}, "reaches the summary's mean of 'x0', 40"),
        ({"means": {"x1": 55}}, "mean of 'x1', 55 .the study has 0 to 1"),
        ({"means": {"x0": 0}, "sds": {"x0": 9}}, "SD of 'x0'"),
        ({"shares": {"x2": {"e": 0.2}}}, "share of 'x2' = e"),
        ({"means": {"x2": 0.2}}, "'x2' is categorical"),
        ({"means": {"age": 50}}, "'age' is not a covariate"),
    ],
)
def test_a_summary_that_cannot_be_reached_names_the_covariate(figures, message):
    with pytest.raises(jaxsens.InputError, match=message):
        analyse(study(np.random.default_rng(0), 300), Summary(**figures))


@pytest.mark.parametrize("lonely", [False, True])
def test_the_design_variance_is_the_textbooks(lonely):
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(60 + lonely), 20)
    target = table(
        coin(rng, expit(unit // 2 / 15 - 1 + rng.normal(0, 0.4, 61)[unit]))[:, None],
        h=unit // 2,
        psu=unit % 2,
        w=rng.uniform(1, 2, unit.size),
    )
    # The outcome is the covariate, so the target's design is the only source of error.
    source = table(np.arange(4000)[:, None] // 2 % 2, a=np.arange(4000) % 2).assign(
        y=lambda d: d.x0
    )
    fitted = analyse(
        source, target, learner="cells", target_weights="w", target_strata="h", target_cluster="psu"
    )
    mean = np.average(target.x0, weights=target.w)
    totals = (
        (target.w * (target.x0 - mean) / target.w.sum())
        .groupby([target.h, target.psu])
        .sum()
        .unstack()
        .fillna(0)
    )
    found = row(fitted.means())
    assert (
        found.lower == pytest.approx(mean)
        and ("one sampling unit" in " ".join(fitted.warnings)) == lonely
    )
    with computing():
        process = fitted._study.process()
        control = contrasts.Contrast(functionals.mean(process), signs=(1, 0))
        means = control.what.origin
        noise = contrasts.draw(None, process, control, means, ORIGIN)[0]
    se, freedom = noise.se[0, 0], contrasts.mean_freedom(process, control, noise)[0, 0]
    assert se == pytest.approx(np.linalg.norm(totals[0] - totals[1]), rel=0.02)
    # The textbook's degrees of freedom are units less strata; uneven strata leave fewer.
    assert 10 < freedom <= 31
    assert found.ci_upper - mean == pytest.approx(t.ppf(0.975, freedom) * se, rel=0.01)
    assert width(fitted.means(method="bootstrap", draws=59)) == pytest.approx(
        width(fitted.means()), rel=0.35
    )
    with pytest.raises(jaxsens.InputError, match="stratified"):
        fitted.ate(method="subsample")


@pytest.mark.parametrize("censored", [False, True])
def test_the_least_lambda_finds_a_shift_and_none_where_there_is_none(censored):
    def found(rng, ratio):
        u = rng.random((2, 4000))
        # The target has `ratio` times less mass below the study's quantile ratio / (ratio + 1).
        u[1] = np.interp(u[1], [0, 1 / (ratio + 1), 1], [0, ratio / (ratio + 1), 1])
        end = rng.exponential(3 if censored else 1e9, u.shape)
        source, target = (
            table(rng.normal(size=(4000, 1)), a=np.arange(4000) % 2, y=np.minimum(v, c), died=v < c)
            for v, c in zip(u, end, strict=True)
        )
        options = {"event": "died", "horizon": 0.95} if censored else {}
        return row(
            analyse(
                source, target.assign(y=target.y + 5 * target.a), target_outcome="y", **options
            ).least_shift()
        )

    none, some = (found(rng, ratio) for rng, ratio in zip(seeds(2), (1, 1.6), strict=True))
    assert (
        none.ci_lower == 1
        and 1.35 < some.ci_lower < 1.6
        and some.estimate == pytest.approx(1.65, abs=0.15)
    )
    with pytest.raises(jaxsens.InputError, match="target_outcome="):
        analyse(study(np.random.default_rng(0), 300)).least_shift()


def test_one_overconfident_propensity_does_not_decide_the_effect_on_the_treated():
    rng = np.random.default_rng(0)
    data = table(rng.normal(size=(800, 1)), a=np.arange(800) % 2)
    data = data.assign(y=data.a + rng.normal(size=800), e=0.5)
    data.loc[0, ["y", "e"]] = 3, 0.995
    found = analyse(data, population="treated", propensity="e", learner="linear").ate()
    assert abs(row(found).lower - 1) < 0.3 and covers(found, 1)
