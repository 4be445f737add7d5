"""Sweeps: their replications, their first compile, and a second start."""

import json
import tempfile
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from .timing import clock, part, race, whole_process

CUTS, ROWS = np.linspace(-6, 7, 61), 500
ROLES = {"outcome": "y", "treatment": "a", "covariates": [f"x{k}" for k in range(5)]}


def sample(key, n_source, n_target):
    """Five covariates, and an effect of 1."""
    import jax

    from jaxsens import simulate

    keys = jax.random.split(key, 3)
    x, noise = jax.random.normal(keys[0], (n_source + n_target, 5)), keys[2]
    a = 1 * (jax.random.uniform(keys[1], (n_source,)) < jax.nn.sigmoid(0.5 * x[:n_source, 0]))
    y = a + 0.6 * x[:n_source, 0] + jax.random.normal(noise, (n_source,))
    return simulate.Data(x[:n_source], a, y.clip(-6, 7), x[n_source:] + 0.2)


def truth(x, y):
    import jax

    from jaxsens import simulate

    cdf = jax.scipy.special.ndtr(y - 0.6 * x[:, :1] - np.arange(2)[:, None, None])
    return simulate.Truth(cdf, jax.nn.sigmoid(0.5 * x[:, 0]), jax.numpy.exp(0.2 * x.sum(1) - 0.1))


def _sweep(sample=sample, **options):
    from jaxsens import simulate

    warnings.simplefilter("ignore")
    design = simulate.Design("five", sample, truth, CUTS)
    return simulate.Sweep(design, [(ROWS, ROWS)], replications=20, **options)


def _per_replication(sweep, count=600):
    """The time that each further one takes, and their summary."""
    from jaxsens import simulate

    few = [clock(partial(simulate.run, sweep))[0] for _ in range(2)][-1]
    many, summary = clock(partial(simulate.run, replace(sweep, replications=20 + count)))
    return (many - few) / count, summary.iloc[0]


def _studies(count):
    import jax

    for seed in range(count):
        x, a, y, there = jax.device_get(sample(jax.random.key(seed), ROWS, ROWS))
        source, target = (pd.DataFrame(v, dtype=float).add_prefix("x") for v in (x, there))
        yield source.assign(a=a, y=y.astype(float)), target


def _beside(name, one, ours, summary):
    """`one` gives a study's limits."""
    studies = list(_studies(60))
    one(*studies[0])
    took, limits = clock(lambda: [one(*study) for study in studies])
    np.testing.assert_allclose(np.diff(limits).mean(), summary.width, rtol=0.15)
    took /= len(studies)
    print(f"  {1e3 * ours:.1f} ms each; {name} {1e3 * took:.1f} ms, {took / ours:.1f}× ours")


def replications(_):
    """`linear` on 500 + 500 rows, beside a loop over `fit`; then a mean, beside DoubleML."""
    import doubleml
    from sklearn.linear_model import LinearRegression, LogisticRegression

    import jaxsens
    from jaxsens import engine

    def with_fit(source, target):
        fit = jaxsens.fit(source, target, learner="linear", thresholds=CUTS, **ROLES)
        return fit.qte(gamma=1.5, lam=1.2, draws=399).to_frame()[["ci_lower", "ci_upper"]]

    def with_doubleml(source, _):
        data = doubleml.DoubleMLData(source, *ROLES.values())
        fit = doubleml.DoubleMLIRM(data, LinearRegression(), LogisticRegression(), n_folds=5).fit()
        return fit.confint().to_numpy()

    _beside("a loop over fit", with_fit, *_per_replication(_sweep(pairs=[(1.5, 1.2)])))
    mean = _sweep(lambda *drawn: engine.Data(*sample(*drawn)[:3]), estimand="ate")
    _beside("a loop over DoubleMLIRM", with_doubleml, *_per_replication(mean))


def first_run():
    from jaxsens import simulate

    took, summary = clock(partial(simulate.run, _sweep(pairs=[(1.5, 1.2)])))
    print(json.dumps([took, summary.width[0]]))


def starts(_):
    """The first run of that sweep; then a small `jaxsens sweep regular`, twice."""
    widths, line = (
        [],
        ["-m", "jaxsens", "sweep", "regular", "--replications", "20", "--sizes", "400", "--out"],
    )
    for name, old in (("ours", False), ("the release", True)):
        compiling, width = part(first_run, released=old)[1]
        with tempfile.TemporaryDirectory() as kept:
            run = partial(whole_process, *line, cache=f"{kept}/cache", released=old)
            first, second = (run(f"{kept}/{k}")[0] for k in (0, 1))
            summary, again = (pd.read_csv(f"{kept}/{k}/summary.csv") for k in (0, 1))
        pd.testing.assert_frame_equal(summary, again)
        widths.append([width, summary.width.mean()])
        print(f"  {name}: first run {compiling:.1f} s; regular {first:.1f} s, then {second:.1f} s")
    np.testing.assert_allclose(*widths, rtol=0.15)


def resampling(_):
    """Five replications of Experiment 4's resampling methods."""
    import jax

    import nonregular_numpy
    from jaxsens import simulate
    from jaxsens.simulate.running import devices, drawing, steps
    from jaxsens.simulate.scoring.oracle import oracle

    jax.config.update("jax_enable_x64", True)
    plan, size, rng = simulate.experiment("nonregular"), (2000, 3000), np.random.default_rng(0)
    plan = replace(plan, methods=plan.methods[:3])
    setting = steps.Setting(plan, size, drawing.sampler(plan, {}, size), (), oracle(plan, {}))
    programs = steps.Programs(devices.make_mesh(jax.devices()[:1]), 1)
    step = partial(programs.runner(setting, plan.methods, 5)[0], np.arange(5, dtype=np.int32))

    def rival(kappa=nonregular_numpy.kappa_by_bisection, count=5):
        return [nonregular_numpy.replicate(rng, plan, size, kappa)[1] for _ in range(count)]

    race({"5 replications": step, "NumPy with our bisection": rival}, 2, 0)
    took, ours = 5 * clock(partial(rival, nonregular_numpy.kappa_by_curves, 1))[0], clock(step)[0]
    print(f"  {'NumPy over all thresholds':28}{took:8.3f} s {took / ours:7.2f}× ours; 5 times one")
    # The two draw different samples, so they agree only within Monte Carlo error.
    widths = [float(scores["cdf_width"].mean()) for scores in step()], 2 * np.mean(rival(), 0)[:, 0]
    np.testing.assert_allclose(*widths, rtol=0.15)
    print("  mean CDF band widths:", *np.round(widths, 3))
