"""Limits where events are few."""

from functools import cache
from itertools import combinations_with_replacement, product

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize_scalar
from scipy.special import expit, logit, xlogy
from scipy.stats import binom

import jaxsens
from helpers import analyse, coin, row, seeds, table, width
from jaxsens.engine.limits import contrasts
from jaxsens.engine.process.curves import ORIGIN, Pairs
from jaxsens.estimands.risk import risk_contrast
from jaxsens.runtime.threads import computing

SCALES = {"difference": lambda p: p, "ratio": np.log, "odds": logit}
SIZES, RISKS = (20, 50, 150, 500), (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5)


def trial(events, sizes):
    """The controls come first."""
    y = np.concatenate([np.arange(n) < k for k, n in zip(events, sizes, strict=True)])
    return analyse(pd.DataFrame({"a": np.repeat([0, 1], sizes), "y": 1 * y}), support=(0, 1))


def miettinen_nurminen(events, sizes, scale):
    """From their definition: the score statistic at the constrained maximum likelihood."""
    k, n = np.array(events), np.array(sizes)

    def statistic(effect):
        def risks(p):
            treated = {"difference": p + effect, "ratio": p * np.exp(effect)}
            return np.array([p, treated.get(scale, expit(logit(p) + effect))])

        ends = {"difference": (-effect, 1 - effect), "ratio": (0, np.exp(-effect))}
        best = minimize_scalar(
            lambda p: -(xlogy(k, risks(p)) + xlogy(n - k, 1 - risks(p))).sum(),
            bounds=np.clip(ends.get(scale, (0, 1)), 0, 1),
            options={"xatol": 1e-12},
        )
        p = risks(best.x)
        return ((k - n * p) ** 2 / (n * p * (1 - p))).sum() * (1 - 1 / n.sum()) - 1.96**2

    far = 0.999 if scale == "difference" else 12
    centre = np.diff(SCALES[scale]((k + 0.1) / (n + 0.2)))[0]
    return [
        brentq(statistic, centre, end) if statistic(end) > 0 else end * np.inf
        for end in (-far, far)
    ]


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize(
    "events, sizes",
    [
        ((10, 0), (100, 100)),
        ((0, 8), (100, 60)),
        ((30, 1), (500, 500)),
        ((12, 25), (50, 50)),
        ((100, 93), (100, 100)),
        ((40, 9), (400, 30)),
    ],
)
def test_limits_are_near_miettinen_and_nurminens(events, sizes, scale):
    found = row(trial(events, sizes).risk(scale=scale))[["ci_lower", "ci_upper"]].to_numpy(float)
    with np.errstate(divide="ignore"):
        found = found if scale == "difference" else np.log(found)
    expected = np.array(miettinen_nurminen(events, sizes, scale))
    assert (np.isinf(found) == np.isinf(expected)).all()
    finite = np.isfinite(expected)
    outward = (found[finite] - expected[finite]) * np.array([-1, 1])[finite]
    size = np.ptp(expected) if finite.all() else 2
    # Theirs is known to stop too soon from few events toward none, so there ours goes further.
    most = np.where(min(events) == 1 and scale != "difference", [0.4, 0.1], 0.125)[finite]
    assert (outward > -0.01 * size).all() and (outward < most * size).all()


@cache
def all_tables(sizes, scale):
    """The limits for every table of these sizes, from the noise that one fitted table has."""
    study = trial((sizes[0] // 5, sizes[1] // 4), sizes)._study
    process, n = study.process(), np.array(sizes)[:, None, None]
    contrast = risk_contrast(study, process, None, scale)[0]
    counts = np.indices(np.minimum(sizes, 310) + 1)
    arms = (counts.reshape(2, 1, -1) / n).repeat(2, 1)
    variance = arms * (1 - arms) * n / (n - 1) ** 2
    se = np.sqrt((contrast.slopes(arms) ** 2 * variance).sum(0))
    skewness = np.nan_to_num((1 - 2 * arms) / np.sqrt(n * arms * (1 - arms)), posinf=0, neginf=0)
    noise = contrasts.Noise(se, 0 * se, variance**0.5, variance**0.5, skewness, 0 * arms, 0 * se)
    pairs = Pairs(*(np.ones(se.shape[1]) * v for v in ORIGIN))
    contrast = contrast._replace(what=contrast.what._replace(origin=arms))
    found = contrasts.limits(process, contrast, arms, pairs, noise, 1.959964)
    return found.reshape(counts.shape)


@pytest.mark.parametrize("scale", SCALES)
@computing()
def test_exact_coverage(scale):
    rng, coverage = np.random.default_rng(0), []
    for sizes in combinations_with_replacement(SIZES, 2):
        low, high = limits = all_tables(sizes, scale)
        # The tables above are the ones that `fit` gives.
        for events in rng.integers(3, size=2), rng.integers(np.array(low.shape)):
            found = row(trial(events, sizes).risk(scale=scale))[["ci_lower", "ci_upper"]]
            expected = limits[:, *events] if scale == "difference" else np.exp(limits[:, *events])
            assert_allclose(found, expected, rtol=1e-3, atol=1e-6)
        for risks in product(RISKS, RISKS):
            truth = np.diff(SCALES[scale](np.array(risks)))
            first, second = map(binom.pmf, map(np.arange, low.shape), sizes, risks)
            coverage.append(first @ ((low <= truth) & (truth <= high)) @ second)
    assert min(coverage) >= 0.92 and 0.945 <= np.mean(coverage) <= 0.98


@given(
    st.tuples(st.integers(0, 3), st.integers(0, 3)),
    st.sampled_from(["binary", "flipped", "count", "constant", "censored"]),
    st.sampled_from([{}, {"weights": "w"}, {"cluster": "site"}, {"covariates": []}]),
    st.sampled_from([1, 3]),
)
def test_no_limits_have_zero_width(events, kind, design, bias):
    assume(sum(events) > 0)
    rng, a = np.random.default_rng(0), np.arange(120) % 2
    had = np.arange(120) // 2 < np.array(events)[a]
    y = {
        "binary": 1 * had,
        "flipped": 1 - had,
        "count": had * rng.integers(1, 4, 120),
        "constant": 5 + had * rng.normal(size=120),
        "censored": np.where(had, rng.uniform(0.1, 1, 120), rng.uniform(0.5, 4, 120)),
    }[kind]
    data = table(rng.normal(size=(120, 1)), a=a, y=y, had=had, w=rng.uniform(1, 3, 120))
    timed = {"event": "had", "horizon": 1.5} if kind == "censored" else {}
    fitted = analyse(data.assign(site=np.arange(120) // 4), **design, **timed)
    asked, at = {"gamma": bias, "lam": bias}, None if kind in ("binary", "flipped") else 1
    results = [fitted.ate(**asked), fitted.means(**asked), fitted.survival([0.05, 1], **asked)]
    results += [fitted.risk(at, scale, **asked) for scale in SCALES]
    for frame in (result.to_frame() for result in results):
        assert (frame.ci_lower <= frame.lower).all() and (frame.upper <= frame.ci_upper).all()
        assert (frame.ci_upper - frame.ci_lower > 1e-3).all()


@pytest.mark.parametrize("gamma, lam", [(1, 1), (3, 3), (13, 13)])
def test_the_envelope_multiplies_events_that_were_not_seen(gamma, lam):
    """With none in 150, the exact one-sided 95% limit on the risk is 0.0198."""
    found = trial((30, 0), (150, 150)).means(gamma=gamma, lam=lam).to_frame().iloc[1]
    with jax.enable_x64(True):
        least, most = (
            float(jaxsens.kernels.envelope(p, 0.5, gamma, lam).upper) for p in (0.0198, 0.03)
        )
    assert found.upper == 0 and least <= found.ci_upper <= max(most, 1.0 * (gamma > 3))


def test_a_conclusion_from_no_events_withstands_little():
    fitted = trial((8, 0), (100, 100))
    found = [fitted.frontier("risk", scale=scale).breakdown() for scale in SCALES]
    for limits in (frame.set_index("along").ci_lower for frame in found):
        at_limit = row(fitted.risk(gamma=limits["gamma"]))
        assert 1.3 < limits["gamma"] < 3 and at_limit.ci_upper == pytest.approx(0, abs=0.005)


def test_an_event_that_no_one_had_needs_its_support():
    found = row(trial((0, 0), (50, 100)).risk())
    assert_allclose(found[2:], [0, 0, -0.073, 0.038], atol=0.003)
    with pytest.raises(jaxsens.InputError, match="same in every row.*support="):
        analyse(pd.DataFrame({"a": np.arange(40) % 2, "y": 0}))


def test_censoring_leaves_fewer_people_to_show_an_event():
    """Of 400 treated people with no event, 40 are followed to time 1."""
    a, place = np.arange(800) % 2, np.arange(800) // 2
    died = (a == 0) & (place < 100)
    time = np.where(died | (a == 1) & (place >= 40), 0.2 + place / 1000, 2)
    found = analyse(pd.DataFrame({"a": a, "y": time, "died": died}), event="died", horizon=1)
    early, late = found.survival([0.1, 1]).to_frame().ci_lower[2:]
    assert 0.97 < early < 0.993 and 0.8 < late < 0.92
    assert row(found.risk()).ci_upper > -0.25 + 3 / 40
    assert (found.survival(0).to_frame().ci_lower == 1).all()


def followed(rng, n, treat, shift=0.0, end=5):
    """The sick die early and drop out early."""
    x, a = rng.normal(size=(n, 1)), coin(rng, np.full(n, 0.5)) * treat
    time = rng.exponential(np.exp(1 - x[:, 0] + 0.4 * a - shift))
    end = np.minimum(rng.exponential(np.exp(1 - 1.2 * x[:, 0])), end)
    return table(x, a=a, y=np.minimum(time, end), died=time <= end)


@pytest.mark.parametrize("shift, end, claims", [(0, 5, (0, 1)), (0, 0.7, (0, 1)), (0.6, 5, (6,))])
def test_least_shift_allows_for_the_targets_dropout(shift, end, claims):
    def claimed(rng):
        tables = followed(rng, 3000, 1), followed(rng, 3000, 0, shift, end)
        fitted = analyse(*tables, event="died", target_outcome="y", horizon=2)
        return row(fitted.least_shift()).ci_lower > 1

    assert sum(map(claimed, seeds(6))) in claims


@pytest.mark.parametrize("size, least, most", [(30, 1, 1), (1000, 5, 20)])
def test_least_shift_from_a_target_with_no_events(size, least, most):
    """The study's risk is 4%. None of 1,000 allows 0.38%."""
    rng = np.random.default_rng(0)
    source = table(rng.normal(size=(4000, 1)), a=np.arange(4000) % 2, y=np.arange(4000) < 160)
    fitted = analyse(source, table(rng.normal(size=(size, 1)), y=0), target_outcome="y")
    assert least <= row(fitted.least_shift()).ci_lower <= most


def test_many_events_keep_the_gain_from_covariates():
    rng = np.random.default_rng(0)
    x, a = rng.normal(size=(4000, 1)), np.arange(4000) % 2
    chance = expit(4 * x[:, 0])
    found = analyse(table(x, a=a, y=coin(rng, chance))).risk()
    efficient = 2 * 1.96 * np.sqrt(2 * np.mean(chance * (1 - chance)) / 2000)
    assert width(found) == pytest.approx(efficient, rel=0.07)
