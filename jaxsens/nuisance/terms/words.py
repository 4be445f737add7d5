"""A term in the user's names."""

from collections.abc import Sequence

import numpy as np

from .factors import ABOVE, NONE, RANK, UP_TO


def in_words(term: np.ndarray, names: Sequence[str], curved: np.ndarray) -> str:
    """Its kind, with no knots. `curved` says which columns have more than two values."""
    factors = sorted((column, shape) for column, shape, _ in term.tolist() if shape != NONE)
    (column, shape), *others = factors
    if others or not curved[column] or shape < RANK:
        return " × ".join(names[column] for column, _ in factors)
    kind = {RANK: "the ranks of", ABOVE: "a step in", UP_TO: "a step in"}.get(shape, "a bend in")
    return f"{kind} {names[column]}"
