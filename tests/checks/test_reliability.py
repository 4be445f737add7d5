"""Designs on which limits can go wrong: they cover, or the result says not to trust them."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import expit, ndtri

import jaxsens
from helpers import analyse, coin, covers, row, seeds, table, usual_fit, width
from jaxsens.report.content.record import Record
from jaxsens.report.findings import Findings


def shifted(rng, shift):
    x, there = rng.normal(size=(2, 700, 2))
    a = coin(rng, expit(0.5 * x[:, 1]))
    return table(x, a=a, y=x[:, 0] + x[:, 1] + a + rng.normal(size=700)), table(there + [0, -shift])


def test_limits_widen_with_distance_until_they_are_not_reliable():
    fits = [analyse(*shifted(np.random.default_rng(0), shift)) for shift in (0.3, 1.2, 2.5, 5)]
    for ask in (
        jaxsens.Fit.ate,
        lambda fitted: fitted.qte(0.5),
        lambda fitted: fitted.ate(gamma=1.5),
    ):
        results = list(map(ask, fits))
        near, further, far, furthest = map(width, results)
        assert near < further < far <= furthest and all(covers(r, 1) for r in results)
        assert [result.reliable for result in results] == [True, True, False, False]
    assert np.isinf(width(fits[-1].ate())) and "trim()" in fits[-1].ate().warnings[0]


def test_a_models_spill_past_the_outcomes_counts_only_if_the_study_bears_it_out():
    rng = np.random.default_rng(0)
    (x, there), a, noise = rng.normal(size=(2, 900, 6)), np.arange(900) % 2, rng.normal(size=900)
    beyond = analyse(table(x, a=a, y=x.sum(1) + a + 0.3 * noise), table(there + 0.8)).ate()
    assert row(beyond).ci_upper == np.inf and "beyond the outcomes" in " ".join(beyond.warnings)
    # A line through a skewed outcome predicts values below zero, which no one has.
    results = []
    for rng in seeds(20):
        x, there, noise = rng.normal(size=(3, 900))
        fitted = analyse(table(x, a=a, y=np.exp(x + 0.2 * noise) * (1 + a)), table(there - 0.5))
        assert fitted._study.nuisances.cdf[:, 0, 900:].mean() > 0.1
        results.append(fitted.ate())
    assert all(r.reliable for r in results) and sum(covers(r, np.exp(0.02)) for r in results) >= 18
    # The arms share the target's rows, whose skewness cancels in their difference.
    assert np.mean([width(r) for r in results]) < 0.33


def test_an_unreliable_result_claims_nothing_anywhere():
    source, target = shifted(np.random.default_rng(0), 0.3)
    for fitted in (analyse(source, target), analyse(source, target, propensity=0.35)):
        results = {"qte": fitted.qte(), "ate": fitted.ate(), "frontier": fitted.frontier()}
        findings = Findings(Record("", {"alpha": 0.05, "null": 0}), fitted._study, **results)
        ax = results["frontier"].plot(Figure().add_subplot())
        said = " ".join(
            [*findings.reading(), *(text.get_text() for text in ax.get_legend().get_texts())]
        )
        assert (
            ("rule out" in said)
            == ("holds" in said)
            == findings.strict_json()["reliable"]
            == fitted.reliable
        )
        assert (
            ("NOT RELIABLE" in repr(results["qte"]))
            == ("NOT RELIABLE" in ax.get_title("left"))
            != fitted.reliable
        )
    assert not fitted.reliable and not usual_fit().qte(estimator="plug_in").reliable


def curved(rng):
    x = rng.normal(size=(500, 3))
    a = coin(rng, expit(0.5 * x[:, 1] ** 2 - 0.5))
    return table(x, a=a, y=a + x[:, 1] ** 2 + rng.normal(size=500)), {}


def interacting(rng):
    x = rng.normal(size=(800, 4))
    a = coin(rng, expit(0.8 * x[:, 0] * x[:, 3]))
    return table(x, a=a, y=a + x[:, 0] * x[:, 3] + rng.normal(size=800)), {}


def wide(rng):
    x = rng.normal(size=(300, 60))
    a = coin(rng, expit(0.4 * x[:, :4].sum(1)))
    return table(x, a=a, y=a + x[:, :4].sum(1) + rng.normal(size=300)), {}


def rare(rng):
    x = rng.normal(size=(8000, 2))
    a = coin(rng, expit(-5.2 + 0.7 * x[:, 0]))
    return table(x, a=a, y=a + x[:, 0] + rng.normal(size=8000)), {"thresholds": 21}


def clipped(rng):
    x = rng.normal(size=(1000, 1))
    a = coin(rng, expit(2.5 * x[:, 0]))
    return table(x, a=a, y=x[:, 0] + a * (1 + x[:, 0]) + rng.normal(size=1000)), {
        "min_propensity": 0.3
    }


def villages(rng):
    village = np.repeat(np.arange(14), 30)
    x, a = rng.normal(size=(14, 5))[village], village % 2
    y = a + 0.5 * rng.normal(size=14)[village] + rng.normal(size=420)
    return table(x, a=a, y=y, village=village), {"cluster": "village"}


@pytest.mark.parametrize("design", [curved, interacting, wide, rare, clipped, villages])
def test_hard_designs_are_covered(design):
    results = [analyse(data, **options).ate() for data, options in map(design, seeds(10))]
    assert sum(covers(result, 1) for result in results) >= 8
    assert np.sqrt(np.mean([(row(result).lower - 1) ** 2 for result in results])) < 0.6
    assert all(result.reliable == (design not in (clipped, villages)) for result in results[:3])


def test_imbalance_that_remains_is_named():
    result = analyse(curved(np.random.default_rng(0))[0], balance=False).ate()
    assert not result.reliable and "'x1' × 'x1' unbalanced" in result.warnings[0]


def test_clipping_does_not_narrow_the_bounds():
    data, hard = clipped(np.random.default_rng(0))
    light, heavy = (row(analyse(data, **options).ate(gamma=2)) for options in ({}, hard))
    assert heavy.upper - heavy.lower == pytest.approx(light.upper - light.lower, rel=0.15)


@pytest.mark.parametrize("stated", ["reversed", "flat"])
def test_a_propensity_that_the_data_contradict(stated):
    source, _ = shifted(np.random.default_rng(0), 0)
    source = source.assign(true=expit(0.5 * source.x1), reversed=expit(-0.5 * source.x1), flat=0.5)
    result = analyse(source, propensity=stated).qte()
    assert not result.reliable and f"contradict propensity='{stated}'" in result.warnings[0]
    assert analyse(source, propensity="true").reliable


def test_a_small_arm_in_the_tail_gets_its_own_thresholds():
    rng = np.random.default_rng(0)
    a = coin(rng, np.full(20_000, 0.05))
    data = table(rng.normal(size=(20_000, 1)), a=a, y=-np.exp(4 * a + rng.normal(size=20_000)))
    truth = -np.exp(ndtri(0.9)) * (np.exp(4) - 1)
    assert row(analyse(data, thresholds=181).qte(0.1)).lower == pytest.approx(truth, rel=0.12)


def test_a_small_targets_error_cancels_between_the_arms():
    rng = np.random.default_rng(0)
    x, a = rng.normal(size=(3000, 1)), coin(rng, np.full(3000, 0.5))
    fitted = analyse(
        table(x, a=a, y=a + 3 * x[:, 0] + rng.normal(size=3000)),
        table(x[:40] * 0.9),
        thresholds=181,
    )
    assert covers(fitted.qte(0.5), 1) and width(fitted.qte(0.5)) < width(fitted.quantiles(0.5)) / 3


def people(rng, n):
    x = coin(rng, np.full((n, 2), 0.5))
    a = coin(rng, expit(x[:, 0] - 0.5))
    return table(x, a=a, y=coin(rng, 0.2 + 0.1 * a + 0.3 * x[:, 0]), site=rng.integers(40, size=n))


def test_rows_that_look_alike_are_still_different_people():
    data = people(np.random.default_rng(0), 20_000)
    alone, together = (analyse(data, cluster=name).ate() for name in (None, "site"))
    counted = analyse(data.value_counts().reset_index(), counts="count", cluster="site").ate()
    assert row(together).lower == pytest.approx(row(alone).lower, abs=1e-3)
    assert 0.7 < width(together) / width(alone) < 1.4 and width(counted) == pytest.approx(
        width(together), rel=0.02
    )


def test_counts_add_to_the_sample_and_weights_do_not():
    data = people(np.random.default_rng(1), 4000).drop(columns="site")
    cells, whole = data.value_counts().reset_index(), analyse(data).ate()
    pd.testing.assert_frame_equal(
        analyse(cells, counts="count").ate().to_frame(), whole.to_frame(), atol=1e-3
    )
    nation = analyse(cells.assign(count=cells["count"] * 10_000), counts="count").ate()
    assert width(nation) == pytest.approx(width(whole) / 100, rel=0.06) and nation.reliable
    assert width(analyse(cells, weights="count").ate()) > 10 * width(whole)
    with pytest.raises(jaxsens.InputError, match="'count'.*whole numbers.*weights="):
        analyse(cells.assign(count=0.5), counts="count")


def test_long_tails_push_out_the_limit_on_their_own_side():
    rng = np.random.default_rng(0)
    a = np.arange(600) % 2
    found = row(
        analyse(
            table(
                rng.normal(size=(600, 1)), a=a, y=a * rng.lognormal(0, 1.3, 600) + rng.random(600)
            )
        ).ate()
    )
    assert found.ci_upper - found.upper > 1.1 * (found.lower - found.ci_lower)
