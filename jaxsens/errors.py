"""The library's error and warning types, and checks shared by its entry points."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np


class InputError(ValueError):
    """Data or settings that cannot be used. The message names the cause and the fix."""


class AnalysisWarning(UserWarning):
    """Something that weakens a result, such as poor overlap."""


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_count(name: str, value: Any, low: int, high: int) -> int:
    """`value` as a whole number from `low` to `high`."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or not low <= value <= high:
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}; got {value!r}.")
    return int(value)


def check_seed(seed: Any) -> int:
    """`seed` as a whole number that fits a key."""
    return check_count("seed", seed, 0, 2**32 - 1)


def check_numbers(name: str, value: Any) -> np.ndarray:
    """A number or a list of them, as a non-empty 1-D array of finite floats."""
    try:
        values = np.atleast_1d(np.asarray(value, dtype=np.float64))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a list of numbers; got {value!r}.") from None
    if values.ndim != 1 or values.size == 0:
        raise InputError(f"{name} must be a number or a flat, non-empty list of numbers.")
    if not np.isfinite(values).all():
        raise InputError(f"{name} must be finite; got {values[~np.isfinite(values)][0]}.")
    return values


def check_number(name: str, value: Any) -> float:
    """One finite number."""
    values = check_numbers(name, value)
    if values.size != 1:
        raise InputError(f"{name} must be a single number; got {values.size}.")
    return float(values[0])


def check_shares(name: str, value: Any) -> np.ndarray:
    """Numbers strictly between 0 and 1."""
    values = check_numbers(name, value)
    outside = values[(values <= 0) | (values >= 1)]
    if outside.size:
        raise InputError(f"{name} must lie strictly between 0 and 1; got {outside[0]:g}.")
    return values


def check_share(name: str, value: Any) -> float:
    """One number strictly between 0 and 1."""
    return check_number(name, check_shares(name, value))


def check_sensitivity(name: str, value: Any) -> np.ndarray:
    """Values of Γ or Λ."""
    values = check_numbers(name, value)
    if values.min() < 1:
        raise InputError(f"{name} must be at least 1, which means no bias; got {values.min():g}.")
    return values
