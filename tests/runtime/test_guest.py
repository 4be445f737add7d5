"""In someone else's process."""

import os
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import jax
import numpy as np
import pytest
from flax import nnx

import jaxsens
from helpers import fit, row, tables, usual_fit
from jaxsens.cli import sweeps
from jaxsens.report.output import folder
from jaxsens.runtime import programs
from jaxsens.simulate.running import comparison
from jaxsens_kernels import hardware


def python(code, *arguments, **environment):
    line = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(
        line, env=os.environ | environment, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_a_guard_on_transfers_does_not_stop_a_fit():
    with jax.transfer_guard("disallow"):
        assert fit(*tables()).qte(gamma=2).reliable


def test_an_upgrade_in_mid_process_stores_no_old_program(tmp_path):
    package = shutil.copytree(Path(jaxsens.__file__).parent, tmp_path / "jaxsens")
    (package / "answer.py").write_text(
        "from .runtime.programs import program\n@program()\ndef answer(x): return x + 1\n"
    )
    code = """
import os, sys, numpy, pathlib
sys.path.insert(0, sys.argv[1])
from jaxsens import answer
path = pathlib.Path(answer.__file__)
if "+ 1" in path.read_text():
    path.write_text(path.read_text().replace("+ 1", "+ 20"))
print(answer.answer(numpy.int32(0)))
"""
    cache = str(tmp_path / "cache")
    assert [python(code, tmp_path, JAXSENS_CACHE_DIR=cache) for _ in "ab"] == [["1"], ["20"]]


def test_a_setting_that_changes_a_program_gets_its_own():
    @programs.program()
    def noise(seed):
        return jax.random.uniform(jax.random.key(seed), (4,))

    for setting in (True, False):
        with jax.threefry_partitionable(setting):
            assert (noise(np.uint32(1)) == jax.random.uniform(jax.random.key(1), (4,))).all()


def test_a_module_that_is_edited_in_place_is_compiled_again():
    class Own(nnx.Module):
        def __init__(self, inputs, outputs, *, rngs):
            self.layer = nnx.Linear(inputs, outputs, rngs=rngs)

        def __call__(self, x):
            return 0 * self.layer(x)

    source = tables()[0]
    source["a"] = 1 * (source.x**2 + source.noise > 1)

    def effect(propensity):
        return row(
            fit(source, None, learner={"cdf": "linear", "propensity": propensity}).ate()
        ).lower

    assert effect(Own) == effect("linear")
    Own.__call__ = lambda self, x: self.layer(x**2)
    assert effect(Own) != effect("linear")


def test_threads_that_start_together_give_blas_its_threads_back():
    code = """
import threading, time
from jaxsens.runtime import threads

made, inside, done = threads.ThreadpoolController, threading.Barrier(2), threading.Barrier(2)
counts = lambda: [pool["num_threads"] for pool in made().select(user_api="blas").info()]
before = counts()
threads.ThreadpoolController = lambda: (time.sleep(0.5), made())[1]

def run(entered=[]):
    with threads.computing():
        entered.append(threading.get_ident())
        inside.wait()
        time.sleep(0.3 * entered.index(threading.get_ident()))  # The first in is the first out.
    done.wait()

both = [threading.Thread(target=run) for _ in "ab"]
[(thread.start(), time.sleep(0.1)) for thread in both], [thread.join() for thread in both]
print(counts() == before)
"""
    assert python(code, OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="2") == ["True"]


def test_only_the_compiler_options_that_are_gone_are_dropped(monkeypatch):
    kept, tried, compile = dict(programs._PROFILES["hot"]), [], jax.stages.Lowered.compile
    monkeypatch.setitem(programs._PROFILES, "hot", kept | {"xla_gone": True, "xla_gone_too": True})
    monkeypatch.setattr(
        jax.stages.Lowered,
        "compile",
        lambda self, own=None: tried.append(own) or compile(self, own),
    )
    programs._compile(lambda x: x + 1, [np.ones(2)], "hot", jax.devices()[0])
    assert tried[-1] == kept


def test_hosts_that_are_named_look_for_no_cluster(monkeypatch):
    asked = []
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **options: asked.append(options))
    sweeps.join_hosts("127.0.0.1:1", 1, 0), sweeps.join_hosts(None, None, None)
    assert [options.get("cluster_detection_method") for options in asked] == ["deactivate", None]


def test_a_host_obeys_sigterm():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    code = f"""
import os, signal, time
from jaxsens.cli.sweeps import join_hosts
join_hosts("127.0.0.1:{port}", 1, 0)
os.kill(os.getpid(), signal.SIGTERM)
time.sleep(3)
"""
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == -signal.SIGTERM


def test_results_are_not_drafted_in_a_private_folder(tmp_path, monkeypatch):
    """On Windows, files keep the permissions of a folder that was made with mode 700."""
    modes, mkdir = [], os.mkdir
    monkeypatch.setattr(
        os, "mkdir", lambda path, mode=0o777: modes.append(mode) or mkdir(path, mode)
    )
    folder.publish(tmp_path / "out", {"qte.csv": b""})
    assert set(modes) == {0o777} and len(list((tmp_path / "out").iterdir())) == 2


def test_a_device_is_compared_with_the_cpu():
    with pytest.raises(jaxsens.InputError, match="no accelerator"):
        comparison.with_the_cpu()
    work = {"right": lambda: usual_fit().ate(gamma=2).to_frame()}
    work["wrong"] = lambda: jaxsens.engine.Limits(0, 1 * hardware.accelerated(), -1, 2, True, {})
    frame = comparison.compare(work, nullcontext, lambda: hardware.tracing_for(True))
    assert frame.agrees.tolist() == [True, False] and frame.seconds[0] > 0


def test_a_kept_program_that_calls_lapack_runs_in_a_new_process(tmp_path):
    code = """
import jax.numpy as jnp, numpy as np
from jaxsens.runtime.programs import program

@program()
def solve(a):
    print("traced")
    return jnp.linalg.solve(a, a[0])

print(solve(2 * np.eye(2))[0])
"""
    kept = {"JAXSENS_CACHE_DIR": str(tmp_path / "programs")}
    assert [python(code, **kept) for _ in "ab"] == [["traced", "1.0"], ["1.0"]]
