"""The search for terms, on a task's rows and for each kind of nuisance."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Array, matmul, namespace, sigmoid
from ...runtime.blocks import block_size, in_chunks, scattered, selected
from ..folds import Task
from . import factors
from .least_squares import Fitted
from .proposals import make_dictionary
from .stepwise import Effort, Moments, no_terms, search
from .words import in_words

_SEARCHED_ROWS, _SEARCHED_VALUES = 50_000, 1 << 22
_AT_ONCE = 1 << 15
_EDITION = 1  # Raise it when the search changes, so that kept terms go unused.
ROUNDS = 10


class Found(NamedTuple):
    """A search's result, and its predictor on every row: [n], or with arms [2, n]."""

    fitted: Fitted
    predictor: Array

    @property
    def any(self) -> Array:
        return namespace(self).isfinite(self.fitted.cost).any()


class Finder:
    """Bins a task's covariates once, for all folds. With `arm`, that is one more column."""

    def __init__(self, task: Task, arm: Array = None):
        xp, weight = namespace(task.x), task.weight[: task.rows]
        self.task, self.arms = task, arm is not None
        self.x = task.x
        if self.arms:
            self.x = xp.column_stack([task.x, 2 * arm.astype(np.float32) - 1])
        most = min(_SEARCHED_ROWS, max(_SEARCHED_VALUES // self.x.shape[1], 4000))
        self.rows = scattered(weight[: task.size], most)
        self.bins = factors.make_bins(self.x[self.rows], weight[self.rows])
        self.codes = self.bins.codes(self.x)
        self.book = make_dictionary(self.bins, self.x[self.rows], self.codes[:, self.rows])
        self.columns = self.x[self.rows].T.copy()
        self.effort = Effort.of(task.size, self.x.shape[1])
        self.empty = no_terms(self.x.shape[1], self.effort)

    def _predict(self, fitted: Fitted, weight: Array) -> Array:
        xp, some = namespace(self.x), selected(namespace(fitted).isfinite(fitted.cost))
        terms = fitted.terms[some]
        # Each factor in the arm is one number in each arm, so the rest is evaluated once.
        of_arm = self.arms & (terms[..., 0] == self.x.shape[1] - 1) & (terms[..., 1] > 0)
        coefficients, shift = fitted.coefficients[some][None], xp.zeros(1, np.float32)
        if self.arms:
            ends = np.array([[-1], [1]], np.float32).repeat(self.x.shape[1], 1)
            coefficients = coefficients * self.bins.values(ends, terms * of_arm[..., None]).T
            shift = ends[:, -1] * fitted.slopes[-1]
        width, rest = self.task.x.shape[1], terms * ~of_arm[..., None]
        # Factors that never met in training could give a product far beyond any that was fitted.
        seen = self.book.values(rest) * (weight[self.rows] > 0)
        room = xp.where(factors.degree(rest) > 1, 0, np.inf).astype(np.float32)
        low, high = seen.min(1, initial=0) - room, seen.max(1, initial=0) + room

        def at(rows: Array) -> Array:
            x = self.x[rows]
            values = self.bins.values(x, rest, self.codes[:, rows]).T.clip(low, high).T
            line = matmul(x[:, :width], fitted.slopes[:width]) + fitted.intercept
            return line + shift[:, None] + matmul(coefficients, values)

        size = len(self.x)
        found = in_chunks(at, size, block_size(self.x, _AT_ONCE, 8 * _AT_ONCE), 1, self.x)
        return found if self.arms else found[0]

    def fit(
        self,
        role: tuple[object, ...],
        y: Array,
        weight: Array,
        moments: Moments = None,
        predictor: Array = None,
        start: Fitted | None = None,
        rounds: Array = ROUNDS,
    ) -> Found:
        """`moments` sees the searched rows; `role` tells this fit from the task's others."""
        rows, start = self.rows, self.empty if start is None else start

        def train() -> Fitted:
            parts = self.book, self.columns, y[rows], weight[rows], start, self.effort, rounds
            return search(*parts, moments, None if predictor is None else predictor[rows])

        if self.task.networks is None:
            fitted = train()
        else:
            about = "terms", _EDITION, self.task.name, *map(str, role)
            flat = self.task.recall(
                about, weight, lambda: np.concatenate(train(), None, dtype=np.float32)
            )
            parts = np.split(flat, np.cumsum([part.size for part in self.empty])[:-1])
            pairs = zip(parts, self.empty, strict=True)
            fitted = Fitted(*(new.reshape(old.shape).astype(old.dtype) for new, old in pairs))
        return Found(fitted, self._predict(fitted, weight))

    def logistic(self, label: Array, weight: Array, odds: Array) -> Found:
        """From the linear model's log odds, which stand if no term is found."""

        def moments(odds: Array) -> tuple[Array, Array]:
            p = sigmoid(odds)
            return p, p * (1 - p)

        found = self.fit(("odds",), label, weight, moments, odds)
        return found._replace(predictor=namespace(odds).where(found.any, found.predictor, odds))

    def poisson(
        self,
        role: tuple[object, ...],
        y: Array,
        exposure: Array,
        weight: Array,
        predictor: Array,
        **more: Array,
    ) -> Found:
        xp, exposure = namespace(exposure), exposure[self.rows].astype(np.float32)

        def moments(log_rate: Array) -> tuple[Array, Array]:
            expected = exposure * xp.exp(log_rate.clip(-8, 8))
            return expected, expected

        return self.fit(role, y, weight, moments, predictor, **more)

    def words(self, by_fold: Fitted) -> tuple[str, ...]:
        """The kinds of term that most folds chose."""
        names = [column.covariate for column in self.task.columns] + ["treatment"] * self.arms
        counts = Counter(
            kind
            for terms, cost in zip(by_fold.terms, by_fold.cost, strict=True)
            for kind in dict.fromkeys(
                in_words(t, names, self.book.kinds > 1) for t in terms[np.isfinite(cost)]
            )
        )
        return tuple(kind for kind, count in counts.most_common() if 2 * count > self.task.folds)
