"""Sweeps of other questions, designs and estimators, and planning with them."""

from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LogisticRegression

import jaxsens
import small_sweep
from helpers import analyse, coin, command, table
from jaxsens import engine, simulate
from jaxsens.nuisance import crossfit
from jaxsens.runtime.arrays import dense_codes
from jaxsens.simulate import planning
from jaxsens.simulate.running import drawing, steps
from jaxsens.simulate.scoring.oracle import oracle

CUTS = np.linspace(-8, 9, 35)


def sample(key, n_source, n_target, effect=0.5):
    x, there, noise = jax.random.normal(key, (3, n_source, 2))
    a = 1 * (noise[:, 0] < 0)
    return simulate.Data(x, a, effect * a + 0.6 * x[:, 0] + 0.8 * noise[:, 1], there[:n_target])


def truth(x, y, effect=0.5):
    cdf = norm.cdf((y - 0.6 * x[:, :1] - effect * jnp.arange(2)[:, None, None]) / 0.8)
    return simulate.Truth(cdf, jnp.full(len(x), 0.5))


def z_test(key, data, gamma, lam):
    """The difference in means, whose standard error is 2/√n; Γ shifts its bounds."""
    a, y = data.treatment, data.outcome
    gap, half = y @ a / a.sum() - y @ (1 - a) / (1 - a).sum(), 1.96 * 2 / a.size**0.5
    low, high = gap - (gamma - 1), gap + (gamma - 1)
    return low, high, low - half, high + half


def fickle(key, data, gamma, lam):
    if data.treatment[0]:
        raise ValueError("no luck")
    return z_test(key, data, gamma, lam)


DESIGN, Z = (
    simulate.Design("shift", sample, truth, CUTS, oracle_points=2),
    simulate.Method("z", analysis=z_test),
)
SWEEP = simulate.Sweep(DESIGN, [(200, 200)], methods=[Z], estimand="ate", replications=400)


def test_a_replication_equals_fit_on_the_same_rows(tmp_path, monkeypatch):
    def folds(key, sample, count):
        place = dense_codes(sample.x[:, 1])
        return (place % count).astype(np.int32), place % 25 >= 20

    monkeypatch.setattr(crossfit, "assign_folds", folds)
    pairs, methods = [(1, 1), (1.5, 1.2)], [simulate.Method()]
    simulate.run(replace(SWEEP, pairs=pairs, methods=methods, replications=2), tmp_path)
    found = simulate.replications(tmp_path).query("replication == 1")
    with jax.enable_x64(True):
        seed = jax.random.key_data(jax.random.fold_in(jax.random.key(0), 4))
        x, a, y, there = jax.device_get(sample(steps._keys(seed, 1)[0], 200, 200))
    fitted = analyse(table(x, a=a, y=y), table(there), thresholds=CUTS, support=(-8, 9))
    expected = pd.concat(fitted.ate(gamma=gamma, lam=lam).to_frame() for gamma, lam in pairs)
    assert_allclose(found[list(expected)], expected, atol=2e-3)
    assert (found.reliable == fitted.reliable).all()


def test_power_over_a_grid_compiles_once_and_shares_its_draws(tmp_path, monkeypatch):
    built, build = [], steps.Programs._build
    monkeypatch.setattr(steps.Programs, "_build", lambda *a: built.append(1) or build(*a))
    found = simulate.run(replace(SWEEP, grid={"effect": [0, 0.2, 0.4]}), tmp_path)
    z = found.effect * 200**0.5 / 2
    power = stats.norm.cdf(z - 1.96) + stats.norm.cdf(-z - 1.96)
    assert (abs(found.power - power) < 3 * found.power_se).all() and len(built) == 1
    assert_allclose(found.confidently_wrong, 1 - found.coverage)
    rows = simulate.replications(tmp_path)
    assert (rows.lower - rows.effect).groupby(rows.replication).std().max() < 1e-9
    assert_allclose(rows.true_lower, rows.effect, atol=1e-6)
    assert {"zip.png", "power.png", "coverage.png"} <= {path.name for path in tmp_path.iterdir()}


def test_a_folder_grows_every_way_and_computes_only_what_is_new(tmp_path):
    small = replace(SWEEP, grid={"effect": [0.4]}, replications=5)
    large = replace(
        small, grid={"effect": [0, 0.4]}, sizes=[(100, 100), (200, 200)], replications=12,
        methods=[simulate.Method("fickle", analysis=fickle), Z],
    )  # fmt: skip
    simulate.run(small, tmp_path / "grown")
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("grown/blocks/*")}
    for name in ("grown", "whole"):
        with pytest.warns(jaxsens.AnalysisWarning, match="ValueError: no luck"):
            summary = simulate.run(large, tmp_path / name)
    assert len({(tmp_path / name / "summary.csv").read_bytes() for name in ("grown", "whole")}) == 1
    assert all(path.stat().st_mtime_ns == time for path, time in saved.items())
    rows = simulate.replications(tmp_path / "grown")
    ours, theirs = (rows[rows.method == name].reset_index() for name in ("fickle", "z"))
    failed = ours.error != ""
    assert 0 < failed.sum() == summary.failed.sum() < len(ours) and ours.lower[failed].isna().all()
    assert_allclose(ours.lower[~failed], theirs.lower[~failed])
    assert simulate.run(small, tmp_path / "grown").replications.tolist() == [5]
    with pytest.raises(jaxsens.InputError, match="method 'z'"):
        simulate.run(replace(small, methods=[replace(Z, analysis=fickle)]), tmp_path / "grown")


def test_whole_numbers_and_words_can_shape_a_design():
    def shaped(key, n_source, n_target, columns, law):
        x = getattr(jax.random, law)(key, (n_source, columns))
        return engine.Data(x, jnp.arange(n_source) % 2, x.sum(1))

    mean = simulate.Method(analysis=lambda key, data, *_: [data.outcome.mean()] * 4)
    grid = {"columns": [2, 4], "law": ["normal", "uniform"]}
    design = simulate.Design("shaped", shaped, None, CUTS)
    found = simulate.run(
        replace(SWEEP, design=design, grid=grid, methods=[mean], null=1e9, replications=3)
    )
    assert found[["columns", "law"]].to_numpy().tolist()[:2] == [[2, "normal"], [2, "uniform"]]
    assert "coverage" not in found and (found.power == 1).all()


def cohort(key, n_source, n_target):
    """In NumPy, so it runs on the host."""
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    x, site = rng.integers(2, size=(n_source, 1)), np.arange(n_source) // 5
    time, end = rng.exponential(np.exp(0.5 * (site % 2) - x[:, 0])), rng.exponential(4, n_source)
    return engine.Data(x, site % 2, np.minimum(time, end), event=time <= end, cluster=site)


def hazards(x, y):
    rate = np.exp(x - 0.5 * np.arange(2)[:, None, None])
    return simulate.Truth(1 - np.exp(-rate * y), np.full(len(x), 0.5))


COHORT = simulate.Design(
    "cohort", cohort, hazards, np.linspace(0, 1, 21), population=([[0], [1]], [1, 1])
)
RATES = np.exp(np.arange(2) - 0.5 * np.arange(2)[:, None])
RISKS = -np.expm1(-RATES).mean(1)


@pytest.mark.parametrize(
    ("question", "effect"),
    [
        ({"estimand": "ate"}, np.diff((-np.expm1(-RATES) / RATES).mean(1))),
        ({"estimand": "risk", "scale": "ratio"}, RISKS[1:] / RISKS[0]),
        (
            {"estimand": "survival", "times": [0.33, 1]},
            np.exp(-RATES[..., None] * [0.33, 1]).mean(1),
        ),
    ],
    ids=["ate", "risk", "survival"],
)
def test_censored_questions_have_their_truth_and_cover_it(question, effect, x64):
    learner = {"cdf": "linear", "propensity": LogisticRegression()}
    methods = [simulate.Method(learner=learner, folds=2)]
    sweep = simulate.Sweep(
        COHORT, [(400, 400)], [(1, 1), (1.5, 1.2)], methods, replications=12, **question
    )
    hull = oracle(sweep, {}, censored=True).hull
    assert_allclose(hull[0], [np.ravel(effect)] * 2, atol=1e-4)
    assert (hull[1, 0] < hull[0, 0]).all() and (hull[0, 1] < hull[1, 1]).all()
    found = simulate.run(sweep)
    assert (found.failed == 0).all() and (found.coverage >= 0.8).all()
    assert found.hull_width[1] == pytest.approx(found.population_width[1], rel=0.1)


def test_counts_of_clusters_are_read_off_a_traced_design():
    def sites(key, n_source, n_target):
        return engine.Data(*sample(key, n_source, n_target)[:3], cluster=jnp.arange(n_source) // 8)

    sweep = replace(SWEEP, design=replace(DESIGN, sample=sites))
    assert dict(drawing.static_counts(drawing.sampler(sweep, {}, (200, 200))))["clusters"] == 25


def test_bad_sweeps_are_refused_at_once():
    for change, words in (
        ({"grid": {"effect": np.arange(20_000)}}, "20,000, past the limit"),
        ({"grid": {"effect": np.arange(5000)}, "replications": 10**6}, "5,000,000,000 analyses"),
        ({"grid": {"size": [1]}}, "sample must take the grid's names"),
        ({"grid": {"effect": 0.5}}, "must be a list"),
        ({"scale": "ratio"}, "estimand='risk'"),
    ):
        with pytest.raises(jaxsens.InputError, match=words):
            replace(SWEEP, **change)
    for change, words in (({"estimand": "risk"}, "needs at="), ({"estimand": "qte"}, "3 values")):
        with pytest.raises(jaxsens.InputError, match=words):
            simulate.run(replace(SWEEP, **change))


def test_sample_size_matches_the_formula():
    sweep = replace(SWEEP, design=replace(DESIGN, truth=None), pairs=[(1, 1), (1.3, 1), (2, 1)])
    found = simulate.sample_size(sweep, power=0.8)
    needed = (2 * 2.8016 / np.array([0.5, 0.2])) ** 2
    assert (abs(found.n_source[:2] - needed) < 3 * found.n_source_se[:2]).all()
    assert (found.n_source_se[:2] < 0.12 * needed).all() and found.n_source[2] == np.inf


def test_sizes_that_enclose_the_power_are_interpolated():
    def trial(size):
        """Its own scaling would ask for next to no rows."""
        power = stats.norm.cdf(0.25 * size**0.5 - 1.96)
        return planning.Trial(size, np.ones((9, 2, 1)), np.zeros((9, 2, 1)), {"power": power})

    found = planning.rows_needed([trial(size) for size in (188, 94, 141)], 0.8)
    assert found == pytest.approx((2.8016 / 0.25) ** 2, rel=1e-3)


def pilot(**options):
    rng = np.random.default_rng(0)
    x = np.c_[rng.normal(size=500), rng.integers(2, size=500)]
    a, end = coin(rng, stats.norm.cdf(0.5 * x[:, 0])), rng.exponential(6, 500)
    y = np.exp(0.5 * a + 0.3 * x[:, 0] + 0.5 * rng.normal(size=500))
    columns = {"time": np.minimum(y, end), "died": y <= end, "w": rng.uniform(1, 3, 500)}
    return analyse(table(x, a=a, y=(y - 0.7).clip(0), **columns), **options)


@pytest.mark.parametrize(
    "options",
    [{"weights": "w", "population": "treated"}, {"outcome": "time", "event": "died", "horizon": 2}],
)
def test_a_design_from_a_fit_draws_from_its_truth(options, x64):
    fitted = pilot(**options)
    design = simulate.Design.from_fit(fitted)
    data = jax.device_get(
        jax.jit(design.sample, static_argnums=(1, 2))(jax.random.key(0), 40_000, 10)
    )
    at = np.array([0.0, 0.55, 1.3])
    cdf, e, _ = map(np.asarray, design.truth(data.x, at))
    assert abs(np.mean((data.treatment - e) * np.c_[0 * e + 1, data.x].T, 1)).max() < 0.01
    own = cdf[data.treatment, np.arange(40_000)]
    if data.event is None:
        assert_allclose((data.outcome[:, None] <= at).mean(0), own.mean(0), atol=0.01)
    else:
        curve = stats.ecdf(stats.CensoredData.right_censored(data.outcome, ~data.event)).cdf
        assert_allclose(curve.evaluate(at), own.mean(0), atol=0.01)
    effect = oracle(replace(SWEEP, design=design), {}, data.event is not None).effect
    estimate = fitted.ate().to_frame().iloc[0]
    assert estimate.ci_lower < effect < estimate.ci_upper


def test_the_command_line_runs_a_users_sweep_and_plans(tmp_path):
    (script := tmp_path / "mine.py").write_text(
        f"import sys; sys.path.append({str(Path(small_sweep.__file__).parent)!r})\n"
        "from small_sweep import DESIGN, simulate\n"
        "mine = simulate.Method(analysis=lambda *_: (1, 1, 0.5, 2))\n"
        "def make(): return simulate.Sweep(DESIGN, [(50, 50)], methods=[mine], estimand='ate')\n"
    )
    name = f"{script}:make"
    done = command("sweep", name, "--out", tmp_path / "sweep", "--replications", 20)
    assert done.returncode == 0 and "power" in done.stdout and "Analyses (" in done.stderr
    assert simulate.read(tmp_path / "sweep").replications.tolist() == [20]
    pilot().save(tmp_path / "fit")
    flags = "--gamma", "1,50", "--replications", 20, "--out", tmp_path / "plan"
    assert command("plan", tmp_path / "fit", *flags).returncode == 0
    sizes = pd.read_csv(tmp_path / "plan" / "sample_size.csv").n_source
    assert 30 < sizes[0] < 200 and sizes[1] == np.inf and (tmp_path / "plan" / "power.png").exists()
