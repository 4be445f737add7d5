"""The default learner: a penalised linear model, corrected by a Flax network."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError, check_count, check_share
from ...runtime import random
from ...runtime.arrays import Array, known, namespace, sigmoid
from ...runtime.programs import fingerprint
from ...runtime.random import Key
from ..folds import Outcome, Task
from ..spells import Spells
from . import probit
from .hazards import fit_hazards, proportional_risks
from .linear import fit_location_scale, location_scale_cdf
from .losses import PACE, in_arm
from .regression import logistic
from .training import MIN_HOLDOUT, Model, Trainer

_BOTH_ARMS = np.array([[0], [1]], np.float32)


def _note_untrained(task: Task, trained: Any) -> None:
    if not known(trained.any(), True):
        task.notes.append(
            f"No network was trained for the {task.name}: fewer than {MIN_HOLDOUT} effective "
            "rows could be held out to check one. Its linear model was used alone."
        )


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
        xp, task = namespace(label), task.discounted(label)
        trainer, sign = self._trainer("binary", task), xp.where(label, -1, 1)

        def one_fold(key: Key, weight: Array, own: Array) -> tuple[Array, Array]:
            odds = logistic(task.x, label, weight)
            found, trained = trainer.correction(key, xp.stack([odds, sign], 1), weight, own)
            return odds + found[:, 0], trained

        odds, trained = task.each_fold(key, one_fold, heavy=True)
        _note_untrained(task, trained)
        return sigmoid(odds)

    def cdf(self, key: Key, task: Task, outcome: Outcome) -> Array:
        xp, task, arm = namespace(task.x), task.discounted(outcome.rank), outcome.treatment
        trainer = self._trainer("interval", task)

        def one_fold(key: Key, weight: Array, own: Array) -> tuple[Any, Any]:
            scores, ends, middle = probit.normal_scores(outcome, weight)
            heads = probit.linear_heads(task.x, arm, middle, weight)
            facts = [arm[:, None].astype(ends.dtype), ends, probit.own_arm(heads, arm)]
            wanted = own | (weight > 0)
            found, trained = trainer.correction(key, xp.concatenate(facts, 1), weight, wanted)
            heads = heads + PACE * in_arm(found[:, None], _BOTH_ARMS)
            scores = probit.match_marginals(heads, scores, arm, weight)
            linear, table = fit_location_scale(task.x, outcome, weight)
            held = weight * task.holdout
            share = probit.linear_share(heads, scores, linear, table, outcome, held)
            return (heads, linear), (scores, table, share, trained)

        (heads, linear), (scores, tables, share, trained) = task.each_fold(
            key, one_fold, heavy=True
        )
        _note_untrained(task, trained)

        def predict(rows: slice) -> Array:
            ours, own = probit.cdfs(heads[rows], scores, task.fold[rows]), share[task.fold[rows]]
            theirs = location_scale_cdf(task, linear, tables, outcome.cuts, rows)
            return (1 - own) * ours + own * theirs

        return task.tabulate(predict, outcome.cuts.size)

    def hazard(self, key: Key, task: Task, spells: Spells) -> Array:
        xp, task = namespace(spells), task.discounted(spells.stop)
        trainer, events = self._trainer("hazard", task), spells.events

        def risks(key: Key, weight: Array, own: Array) -> tuple[Array, Array]:
            linear = proportional_risks(task.x, spells, weight)
            facts = xp.column_stack([spells.arm, events, spells.expected(linear, weight)])
            found, trained = trainer.correction(key, facts, weight, own | (weight > 0))
            return linear + in_arm(found[:, None], _BOTH_ARMS), trained

        hazards, trained = fit_hazards(key, task, spells, risks, heavy=True)
        _note_untrained(task, trained)
        return hazards
