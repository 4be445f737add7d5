"""Parts of the population where one arm is absent."""

import numpy as np
import pytest
from scipy.special import expit

import jaxsens
from helpers import analyse, coin, covers, seeds, table

REGIONS = {
    r"x0 ≥ 7[0-9.]+:": lambda x: x.x0 > 70,
    r"x0 is from 5[45][0-9.]* to 5[78]": lambda x: (x.x0 > 55) & (x.x0 < 58),
    r"(?=.*x0 ≤ 5[56])(?=.*x1 ≥ 0\.[45])": lambda x: (x.x0 < 56) & (x.x1 > 0.5),
    r"x2 is 'north':": lambda x: x.x2 == "north",
    r"x3 = 1:": lambda x: x.x3 == 1,
}


def people(rng, n=3000):
    x = table(rng.normal([60, 0], [10, 1], (n, 2)))
    region = rng.choice(["north", "south", "east"], n, p=[0.1, 0.5, 0.4])
    return x.assign(x2=region, x3=coin(rng, np.full(n, 0.06)))


def study(rng, region, absent):
    """The effect is 1 outside the region."""
    x = people(rng)
    a = np.where(region(x), 1 - absent, coin(rng, expit(0.3 * x.x1)))
    return x.assign(a=a, y=x.x1 + a * (1 + 3 * region(x)) + rng.normal(size=len(x)))


@pytest.mark.parametrize("number, words", list(enumerate(REGIONS)))
def test_a_region_is_named_and_trimmed(number, words):
    rng, region, absent = np.random.default_rng(number), REGIONS[words], number % 2
    source, target = study(rng, region, absent), people(rng) if number > 2 else None
    with pytest.warns(jaxsens.AnalysisWarning, match=f"No overlap where {words}"):
        fitted = analyse(source, target, learner="mlp" if number == 1 else "linear")
    assert not fitted.reliable and ("control", "treated")[absent] in fitted.warnings[0]
    trimmed, inside = fitted.trim(), region(source if target is None else target)
    assert trimmed.reliable and covers(trimmed.ate(alpha=0.01), 1)
    assert trimmed.kept[inside].mean() < 0.02 and trimmed.kept[~inside].mean() > 0.97


def test_a_few_strays_do_not_hide_a_region():
    source = study(np.random.default_rng(0), lambda x: x.x0 > 70, 0)
    source.loc[source.index[source.x0 > 72][:3], "a"] = 0
    assert "and 3 with an outcome in the control arm" in analyse(source).warnings[0]


def test_only_the_arms_that_a_population_borrows_count():
    source = study(np.random.default_rng(0), lambda x: x.x0 > 70, 0)
    assert analyse(source, population="control").reliable
    assert not analyse(source, population="treated").reliable
    assert analyse(source).subgroup({"x0": (None, 69)}).reliable


@pytest.mark.parametrize("chance", [lambda x: expit(1.5 * x - 1), lambda x: 0.1 + 0.6 * (x > 0)])
def test_selection_that_leaves_both_arms_is_not_a_region(chance):
    for rng in seeds(10):
        x = rng.normal(size=(2000, 6))
        fitted = analyse(table(x, a=coin(rng, chance(x[:, 0])), y=rng.normal(size=2000)))
        assert not any("No overlap" in note for note in fitted.warnings)


def test_a_target_past_the_studys_range_is_named_once():
    rng = np.random.default_rng(0)
    source = study(rng, lambda x: x.x0 < 0, 0).query("x0 < 60")
    said = analyse(source, people(rng)).warnings
    assert "Poor overlap in 'x0'" in said[0] and not any("No overlap" in note for note in said)
