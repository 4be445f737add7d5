import os
import shutil
import socket
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsens
from helpers import quick_jit
from jaxsens import simulate
from jaxsens.simulate.running import drawing, steps
from jaxsens.simulate.running.devices import make_mesh
from jaxsens.simulate.scoring.oracle import oracle
from jaxsens.simulate.scoring.replicate import Replication
from jaxsens.simulate.scoring.scores import frontier_scores
from jaxsens_kernels import hardware
from small_sweep import DESIGN, METHOD, SWEEP, sample

HERE = Path(__file__).parents[1]


def start(*arguments, **variables):
    line = [sys.executable, HERE / "small_sweep.py", *map(str, arguments)]
    # Loopback traffic must not be sent to a proxy.
    settings = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")} | variables
    return subprocess.Popen(line, env=settings, stdout=subprocess.PIPE, text=True)


def finish(process):
    try:
        output = process.communicate(timeout=300)[0]
    finally:
        process.kill()
    assert process.returncode == 0
    return output.split()


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    simulate.run(SWEEP, folder, block=7)
    return folder


def same_summary(first, second):
    return (first / "summary.csv").read_bytes() == (second / "summary.csv").read_bytes()


def test_summary_agrees_with_the_known_truth(done):
    point, wide = pd.read_csv(done / "summary.csv").itertuples()
    assert point.population_width == 0 and point.coverage == point.qte_coverage >= 0.95
    assert point.bias == 0 and 0.05 < point.rmse < 0.2 < point.width and point.failed == 0
    assert (
        wide.hull_width == pytest.approx(wide.population_width, rel=0.05)
        and wide.hull_contains == 1
    )
    assert point.cdf_coverage_se == pytest.approx(
        np.sqrt(point.cdf_coverage * (1 - point.cdf_coverage) / 119)
    )
    assert 0.88 < point.cdf_coverage < 1 and (done / "coverage.png").exists()


def test_four_devices_give_the_same_results(done, tmp_path):
    assert finish(start(tmp_path, JAX_NUM_CPU_DEVICES="4")) == ["1", "4"]
    assert same_summary(done, tmp_path)


def test_two_processes_give_the_same_results(done, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [start(tmp_path, port, number) for number in (0, 1)]
    try:
        assert [finish(process) for process in processes] == [["2", "1"]] * 2
    finally:
        for process in processes:
            process.kill()
    assert same_summary(done, tmp_path)


def test_a_killed_sweep_resumes(done, tmp_path):
    process = start(tmp_path)
    while process.poll() is None and not any(tmp_path.glob("blocks/*.npz")):
        time.sleep(0.002)
    process.kill()
    process.communicate()
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("blocks/*.npz")}
    assert 0 < len(saved) == simulate.read(tmp_path).replications[0] < 120
    simulate.run(SWEEP, tmp_path, block=7)
    assert same_summary(done, tmp_path) and all(p.stat().st_mtime_ns == t for p, t in saved.items())


def test_other_settings_and_other_folders_are_refused(done, tmp_path):
    with pytest.raises(jaxsens.InputError, match=r"other settings \(seed\)"):
        simulate.run(replace(SWEEP, seed=1), done)
    changed = replace(DESIGN, sample=lambda key, *sizes: sample(jax.random.fold_in(key, 1), *sizes))
    with pytest.raises(jaxsens.InputError, match="design's data"):
        simulate.run(replace(SWEEP, design=changed), done)
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(jaxsens.InputError, match="other files"):
        simulate.run(SWEEP, tmp_path)


def test_a_grown_sweep_ends_as_one_run_would(done, tmp_path):
    simulate.run(replace(SWEEP, replications=50), tmp_path)
    simulate.run(SWEEP, tmp_path)
    assert same_summary(done, tmp_path)
    pd.testing.assert_frame_equal(simulate.replications(done), simulate.replications(tmp_path))


def test_format_1_still_opens_and_resumes(done, tmp_path):
    folder = shutil.copytree(HERE / "fixtures" / "sweep-v1", tmp_path / "sweep")
    assert simulate.read(folder).replications.tolist() == [7, 7]
    # A script from release 0.1 says nothing of balancing.
    as_written = replace(SWEEP, methods=[replace(METHOD, balance=None)])
    with pytest.warns(jaxsens.AnalysisWarning, match="earlier release"):
        found = simulate.run(as_written, folder, block=7)
    assert found.replications.tolist() == [120, 120]
    assert found.width.tolist() == pytest.approx(simulate.read(done).width.tolist(), rel=1e-3)
    ours, whole = (simulate.replications(f).query("replication >= 7") for f in (folder, done))
    pd.testing.assert_frame_equal(ours, whole)
    pd.testing.assert_frame_equal(simulate.read(folder), found)


def test_format_2_still_opens_and_grows(tmp_path):
    folder = shutil.copytree(HERE / "fixtures" / "sweep-v2", tmp_path / "sweep")
    before = simulate.read(folder)
    assert before.replications.tolist() == [7, 7] and (before.width > before.hull_width).all()
    wide = simulate.Method("wide", analysis=lambda *_: np.outer([1, 1, -9, 9], np.ones(3)))
    methods = [simulate.Method(learner="cells", draws=39), wide]
    after = simulate.run(replace(SWEEP, methods=methods, replications=7), folder)
    pd.testing.assert_frame_equal(after[list(before)][:2], before)
    assert after.coverage[2:].tolist() == [1, 1]


def test_format_3_still_opens():
    folder = HERE / "fixtures" / "sweep-v3"
    expected = pd.read_csv(folder / "summary.csv")
    pd.testing.assert_frame_equal(simulate.read(folder), expected, check_dtype=False, atol=1e-9)
    assert simulate.replications(folder).error.str.startswith("ValueError").any()


def test_the_default_method_covers_in_single_precision_and_in_batches():
    def spoiled(key, *sizes):
        data = sample(key, *sizes)
        return data._replace(outcome=jnp.where(data.treatment[0] == 1, jnp.nan, data.outcome))

    sweep = replace(
        SWEEP, design=replace(DESIGN, sample=spoiled), replications=80, precision="float32",
        methods=[simulate.Method(learner="cells", draws=99)],
    )  # fmt: skip
    with pytest.warns(jaxsens.AnalysisWarning, match="replications failed"):
        summary = simulate.run(sweep, batch=5)
    assert 25 < summary.failed[0] < 55 and (summary.coverage >= 0.9).all()
    assert (summary.width - summary.hull_width).between(0.5, 1.4).all()


def test_the_default_frontier_covers_on_the_host():
    sweep = replace(
        SWEEP, methods=[simulate.Method(learner="cells", draws=99)], pairs=[(1, 1)],
        frontier=(np.linspace(1, 6, 6), np.linspace(1, 4, 6)), replications=30,
    )  # fmt: skip
    summary = simulate.run(sweep, devices=[])
    assert summary.failed[0] == 0
    assert (summary[["coverage", "frontier_outer", "frontier_inner"]] >= 0.9).all(axis=None)


def test_batches_need_little_padding():
    for todo, most, devices in ((300, 256, 1), (300, 64, 4), (1000, 256, 3), (7, 1, 1)):
        batch = steps.batch_size(todo, most, devices)
        assert batch <= most and -todo % (batch * devices) <= 0.03 * todo


def test_hosts_that_do_not_share_their_folder_stop_and_say_so(tmp_path, monkeypatch):
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    monkeypatch.setenv("JAXSENS_HOST_WAIT", "0")
    with pytest.raises(jaxsens.InputError, match="no sign of process 1 .* not shared"):
        simulate.run(SWEEP, tmp_path, block=7)


def test_the_count_table_shortcut_equals_refitting_rows(x64):
    method = replace(METHOD, method="subsample", subsample_size=0.8)
    sweep = replace(SWEEP, methods=[method], frontier=(np.linspace(1, 4, 4), np.linspace(1, 3, 3)))

    @quick_jit
    def results(truth):
        one, *keys = jax.random.split(jax.random.key(0), 3)
        replication = Replication(sweep, sample(one, 300, 300), keys, truth, None)
        return [replication.results(method, one, shortcut) for shortcut in (True, False)]

    quick, plain = results(oracle(sweep, {}))
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-9), quick, plain)


def test_frontier_scores_on_straight_lines(x64):
    axis = np.linspace(1, 3, 21)
    truth = axis[:, None] + 0 * axis - 2.05
    scores = jax.jit(frontier_scores)(truth - 0.2, truth - 0.5, truth + 0.3, truth, axis, axis)
    assert jax.device_get(scores) == pytest.approx(
        {"frontier_outer": True, "frontier_inner": True, "hausdorff": 0.3, "tipping_error": 0.2}
    )


def test_a_program_on_disk_is_found_only_by_a_sweep_that_does_the_same(x64):
    def about(sweep=SWEEP, method=METHOD, **changes):
        sweep = replace(sweep, design=replace(DESIGN, **changes))
        draw = drawing.sampler(sweep, {}, (300, 300))
        return steps._description(steps.Setting(sweep, (300, 300), draw, (), None), [method])

    def shifted(shifts):
        return lambda *drawn: (own := sample(*drawn))._replace(outcome=own.outcome + shifts)

    def squared(x, y):
        return (own := DESIGN.truth(x, y))._replace(cdf=own.cdf**2)

    one, compared = 1.0 * (np.arange(300) == 150), replace(SWEEP, diagnostics=True)
    different = [
        about(),
        about(sample=shifted(one)),
        about(sample=shifted(np.roll(one, 1))),
        about(thresholds=DESIGN.thresholds + 1e-12),
        about(replace(SWEEP, alpha=0.1)),
        about(replace(SWEEP, pairs=[(1.0, 1.0 + 1e-9)])),
        about(method=replace(METHOD, folds=2, learner=jaxsens.MLP(learning_rate=0.02))),
        about(method=replace(METHOD, folds=2, learner=jaxsens.MLP())),
        about(compared),
        about(compared, truth=squared),
    ]
    assert all(different) and len(set(different)) == len(different)
    assert about(replace(SWEEP, seed=5, replications=7), sample=partial(sample)) == about()
    assert not about(method=replace(METHOD, folds=2, learner=jaxsens.Linear(jnp.sin)))
    assert not about(method=simulate.Method(analysis=lambda *_: (0, 0, 0, 0)))


def test_a_sweep_step_lowers_for_cuda(x64, monkeypatch):
    monkeypatch.setattr(hardware, "accelerated", lambda: True)
    methods = [
        METHOD,
        simulate.Method("mlp", "mlp", folds=2, balance=False),
    ]
    sweep = replace(SWEEP, methods=methods)
    draw = drawing.sampler(sweep, {}, (300, 300))
    setting = steps.Setting(sweep, (300, 300), draw, (), oracle(SWEEP, {}))
    step = steps.make_step(setting, methods, make_mesh(None), 1)
    arguments = np.arange(1, dtype=np.int32), setting.shared
    text = jax.export.export(step, platforms=["cuda"])(*arguments).mlir_module()
    assert "cusolver" in text and "callback" not in text and "lapack" not in text


@pytest.mark.parametrize("name", ["regular", "highdim", "nonregular"])
def test_each_design_draws_from_its_own_truth(name, x64):
    design = simulate.experiment(name).design
    cuts = np.array([-1.0, 0, 0.5, 2])

    @jax.jit
    def gaps(key):
        x, arm, y, there = design.sample(key, 40_000, 40_000)
        cdf, e, ratio = design.truth(x, cuts)
        own = jnp.where(arm[:, None] == 1, cdf[1], cdf[0])
        residuals = jnp.c_[(y[:, None] <= cuts) - own, arm - e]
        return (
            residuals.mean(0),
            (residuals * jnp.tanh(x[:, :1])).mean(0),
            (
                (ratio > 1).mean(),
                (
                    1
                    / design.truth(there, cuts).density_ratio
                    * (design.truth(there, cuts).density_ratio > 1)
                ).mean(),
            ),
        )

    plain, weighted, shares = jax.device_get(gaps(jax.random.key(0)))
    assert np.abs([plain, weighted]).max() < 0.01 and shares[0] == pytest.approx(
        shares[1], abs=0.01
    )
