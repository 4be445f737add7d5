"""Settings that must precede JAX's import, in the tests and the commands that they start."""

import atexit
import os
import shutil
import tempfile
from importlib.metadata import version

# Compiling is most of the suite's time, so workers and subprocesses share one new cache.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxsens-tests-")
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
os.environ.setdefault(
    "JAXSENS_CACHE_DIR", os.path.join(os.environ["JAX_COMPILATION_CACHE_DIR"], "own")
)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
# XLA aborts on a flag that it does not know, so the newer one is tied to a version.
_QUICK = " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1" + _QUICK)
os.environ.setdefault("MPLBACKEND", "agg")
