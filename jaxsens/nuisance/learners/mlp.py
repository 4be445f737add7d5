"""The learners that end in a Flax network; `staged` has their steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import InputError, check_count, check_share
from ...runtime import random
from ...runtime.arrays import Array
from ...runtime.programs import fingerprint
from ...runtime.random import Key
from ..folds import Outcome, Task
from ..spells import Spells
from . import staged
from .training import Model, Trainer


@dataclass(frozen=True)
class MLP:
    """The `mlp` learner.

    Args:
        hidden: the layers' widths; by default one of 32, or two of 64 from 50,000 rows on.
        learning_rate: for Adam.
        max_steps: the most gradient steps; early stopping usually ends training sooner.
        network: your own Flax NNX module class, or any function called as
            `network(inputs, outputs, rngs=rngs)` that returns a module from
            [rows, inputs] to [rows, outputs]. It replaces `hidden`, and runs in eval mode.
    """

    hidden: tuple[int, ...] | None = None
    learning_rate: float = 0.01
    max_steps: int = 3000
    network: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if self.hidden is not None:
            widths = tuple(check_count("each hidden width", w, 1, 4096) for w in self.hidden)
            check_count("the number of hidden layers", len(widths), 1, 16)
            object.__setattr__(self, "hidden", widths)
        check_share("learning_rate", self.learning_rate)
        check_count("max_steps", self.max_steps, 1, 10**7)
        if self.network is not None and not callable(self.network):
            raise InputError("network must be a Flax module class, or a function that makes one.")

    def _trainer(self, loss: str, task: Task) -> Trainer:
        hidden = self.hidden or ((32,) if task.size < 50_000 else (64, 64))
        model = Model(loss, hidden, self.network, self.users_code(task.x.shape[1]))
        return Trainer(model, task, self.learning_rate, self.max_steps)

    def users_code(self, width: int) -> str:
        """See `fingerprint`; empty if there is none."""
        if self.network is None:
            return ""
        from .network import flatten

        def predict(x: Array) -> Array:
            start, build = flatten(self.network, width, 2, random.from_seed(0))
            return build(start)(x)

        return fingerprint(predict, np.zeros((64, width), np.float32))

    def probability(self, key: Key, task: Task, label: Array) -> Array:
        return staged.probability(key, self._trainer("binary", task.discounted(label)), label)

    def cdf(self, key: Key, task: Task, outcome: Outcome) -> Array:
        return staged.cdf(key, self._trainer("interval", task.discounted(outcome.rank)), outcome)

    def hazard(self, key: Key, task: Task, spells: Spells) -> Array:
        return staged.hazard(key, self._trainer("hazard", task.discounted(spells.stop)), spells)


@dataclass(frozen=True)
class Auto(MLP):
    """The `auto` learner, which looks for terms before it trains its network."""

    def _trainer(self, loss: str, task: Task) -> Trainer:
        return replace(super()._trainer(loss, task), after_terms=True)

    def hazard(self, key: Key, task: Task, spells: Spells) -> Array:
        # A log-linear hazard would explode at a skewed covariate's outliers.
        return super().hazard(key, replace(task, x=task.x.clip(-3.5, 3.5)), spells)
