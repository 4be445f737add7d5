"""A `Fit` and the jitted engine give the same answers, for every feature and question."""

from functools import cache, partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxsens
from helpers import analyse, coin, quick_jit, table
from jaxsens import engine
from jaxsens.nuisance import crossfit
from jaxsens.runtime import entries, random
from jaxsens.runtime.arrays import dense_codes, namespace, segment_max

pytestmark = pytest.mark.usefixtures("x64")
GAMMAS, LAMS = np.array([1.0, 1.5]), np.array([1.0, 1.2])
DENSE = np.linspace(1, 3, 8), np.linspace(1, 2, 8)
PAIRS, TAUS = (GAMMAS, LAMS), np.array([0.5, 0.3])


@cache
def tables():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 2))
    a = coin(rng, expit(0.5 * x[:, 0]))
    y, site = a + x[:, 0] + 0.5 * x.prod(1) + rng.normal(size=600), np.arange(600) // 5
    end = rng.exponential(8, 600)
    columns = {
        "binary": 1 * (y > 1),
        "zeros": y.clip(0),
        "time": np.minimum(np.exp(y / 2), end),
        "died": np.exp(y / 2) <= end,
        "how": np.where(np.exp(y / 2) <= end, 1 + (site % 4 == 0), 0),
        "gaps": np.where(rng.random(600) < 0.2, np.nan, y),
        "three": np.where(rng.random(600) < 0.2, 2, a),
        "w": rng.uniform(1, 3, 600) * (site % 7 > 0),
        "count": rng.integers(1, 3, 600),
        "cell": 1 * (x[:, 0] > 0),
    }
    target = table(rng.normal(0.3, 1, (300, 2)))
    return table(x, a=a, y=y, site=site, s=site % 3, **columns), target


def fitted(target=None, **options):
    return analyse(tables()[0], tables()[1] if target is True else target, thresholds=25, **options)


SURVEY = {"weights": "w", "cluster": "site", "strata": "s"}
CENSORED = {"outcome": "time", "event": "died", "horizon": 2.5}
COMPETING = {"event": "how", "event_value": 1, "competing": 2}
CASES = {
    "mlp": (partial(fitted, True, learner="mlp"), "qte", (TAUS, *PAIRS), {"joint": True}),
    "dense grid": (partial(fitted, outcome="zeros"), "qte", (TAUS, *DENSE), {}),
    "uniform": (partial(fitted, balance=False), "qte", (TAUS, *PAIRS), {"band": "uniform"}),
    "wald at an atom": (partial(fitted, outcome="zeros"), "qte", (TAUS, *PAIRS), {"band": "wald"}),
    "survey": (partial(fitted, True, **SURVEY), "means", PAIRS, {"joint": True}),
    "treated": (partial(fitted, population="treated", repeats=2), "ate", DENSE, {}),
    "summary": (partial(fitted, jaxsens.Summary({"x0": 0.3}, n=200)), "ate", PAIRS, {}),
    "missing": (partial(fitted, outcome="gaps", missing="model"), "risk", PAIRS, {"at": 0.5}),
    "arms": (
        partial(fitted, outcome="binary", treatment="three", treated=1, control=0, counts="count"),
        "risk",
        PAIRS,
        {"scale": "odds"},
    ),
    "censored": (partial(fitted, True, **CENSORED), "survival", (np.arange(1, 5) / 2, *PAIRS), {}),
    "subgroup": (
        lambda: fitted(True).subgroup({"x1": (0, None)}),
        "ate",
        PAIRS,
        {"estimator": "no_propensity", "relaxation": "product"},
    ),
    "frontier": (partial(fitted, True), "frontier", (0.5, *DENSE), {}),
    "frontier of a risk": (
        partial(fitted, **CENSORED | COMPETING),
        "frontier",
        ("risk", *DENSE),
        {"scale": "ratio"},
    ),
    "breakdown": (fitted, "breakdown", (0.5,), {}),
    "breakdown of a mean": (partial(fitted, outcome="binary"), "breakdown", ("ate",), {}),
    "bootstrap": (
        partial(fitted, learner="cells", covariates=["cell"], **SURVEY),
        "ate",
        PAIRS,
        {"method": "bootstrap"},
    ),
    "subsample": (
        partial(fitted, learner="cells", covariates=["cell"], cluster="site", balance=False),
        "frontier",
        (0.5, *PAIRS),
        {"method": "subsample", "subsample_size": 0.8, "band": "uniform"},
    ),
}


@pytest.fixture
def same_multipliers(monkeypatch):
    """With the same noise on both sides, limits must be equal and not only close."""
    monkeypatch.setattr(random, "same_normal", lambda _, shape: random.normal((0,), shape))
    yield
    entries._jitted.cache_clear()


@pytest.mark.parametrize("name", CASES)
@pytest.mark.usefixtures("same_multipliers")
def test_a_fit_and_the_jitted_engine_agree(name):
    make, question, arguments, options = CASES[name]
    fit, words = make(), tuple(v for v in arguments if isinstance(v, str))
    traced = quick_jit(
        lambda key, model, *numbers: getattr(engine, question)(
            key, model, *words, *numbers, **options
        )
    )(jax.random.key(0), fit.model, *arguments[len(words) :])
    if question == "breakdown":
        result = fit.frontier(*arguments, gamma=1, lam=1)
        frame = result.breakdown().iloc[:, 2:]
    else:
        result = getattr(fit, question)(
            *arguments[:-2], gamma=arguments[-2], lam=arguments[-1], **options
        )
        frame = result.to_frame().loc[:, "lower":]
    # Refits, and the kernel of the paper's band, draw their own numbers.
    redrawn = "method" in options or options.get("band") == "uniform"
    for column, expected in frame.items():
        found = np.ravel(getattr(traced, column))
        if redrawn and column[:3] in ("ci_", "inn", "out") or redrawn and "kappa_" in column:
            centre = frame[column.replace("ci_", "").partition("_")[0]]
            if expected.dtype != bool:
                assert_allclose(found - centre, expected - centre, rtol=0.35, err_msg=column)
        else:
            assert_allclose(found, expected, rtol=1e-4, atol=1e-5, err_msg=column)
    assert bool(traced.reliable) == result.reliable
    failed = [rule for rule, fails in traced.failed.items() if fails]
    assert failed == {"wald at an atom": ["near_atom"], "subgroup": ["ablation"]}.get(name, [])


def as_data(target=None, outcome="y", treatment="a", **options):
    """The arguments of `jaxsens.fit` as those of the engine."""
    source, more = tables()[0], {}
    if options.pop("competing", None):
        how, _ = source[options.pop("event")], options.pop("event_value")
        more = {"event": how == 1, "competing": how == 2}
    for option in ("weights", "cluster", "strata", "counts", "event"):
        more |= {option: source[options.pop(option)]} if option in options else {}
    if options.pop("missing", None):
        more["observed"] = source[outcome].notna()
    if options.pop("control", None) is not None:
        more["several_arms"], _ = True, options.pop("treated")
    if isinstance(target, jaxsens.Summary):
        more |= {"target_means": [0.3, np.nan], "target_size": 200}
    more |= {"propensity": options.pop("propensity")} if "propensity" in options else {}
    target_x = tables()[1] if target is True else None
    data = engine.Data(source[["x0", "x1"]], source[treatment], source[outcome], target_x, **more)
    return data, {"learner": "linear", "thresholds": 25} | options


@pytest.mark.parametrize(
    "options",
    [
        {"target": True, "outcome": "zeros", **SURVEY},
        {"target": jaxsens.Summary({"x0": 0.3}, n=200), "outcome": "gaps", "missing": "model"},
        {"population": "control", "propensity": 0.3, **CENSORED, **COMPETING},
        {"outcome": "binary", "treatment": "three", "treated": 1, "control": 0, "counts": "count"},
    ],
    ids=["survey", "summary", "competing", "arms"],
)
def test_fitting_in_a_trace_gives_the_same_model(options, monkeypatch):
    """Folds are dealt by a covariate here, since the two have different generators."""

    def folds(key, sample, count):
        mark = segment_max(
            sample.x[:, 1] * (sample.weight > 0), sample.pooled_unit, sum(sample.units)
        )
        xp, own = namespace(sample), mark[sample.pooled_unit]
        place = dense_codes(xp.where(sample.weight > 0, own, np.inf))
        return (place % count).astype(np.int32), place % 25 >= 20

    monkeypatch.setattr(crossfit, "assign_folds", folds)
    fit, (data, settings) = fitted(**options), as_data(**options)
    model = jax.device_get(quick_jit(partial(engine.fit, **settings))(jax.random.key(0), data))
    assert_allclose(np.unique(model.thresholds), fit.thresholds)
    assert model.failed == fit.model.failed and model.reliable == ("propensity" not in options)
    # The same questions, in NumPy, of what the trace made.
    again = model._study()
    again.kept.update(verdict=fit._study.kept["verdict"])
    for question in ("ate", "qte"):
        found, expected = (
            getattr(f, question)(gamma=GAMMAS, lam=LAMS, draws=9999).to_frame()
            for f in (jaxsens.Fit(again), fit)
        )
        assert_allclose(found.iloc[:, :-2], expected.iloc[:, :-2], atol=2e-3)
        assert_allclose(found, expected, atol=2e-3 if question == "ate" else 0.06)
