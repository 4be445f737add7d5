"""JAX's threads do not survive a fork, and a child that waits for them hangs."""

import os
import sys

_poisoned = False


def _note_fork() -> None:
    global _poisoned
    bridge = sys.modules.get("jax._src.xla_bridge")
    _poisoned = bool(getattr(bridge, "_backends", None))


def refuse_after_fork() -> None:
    if _poisoned:
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX would hang in it. Start "
            "workers with multiprocessing.get_context('spawn'), or with joblib."
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
