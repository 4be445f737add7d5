"""The outcome of each row: a number, a censored time, or missing."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...errors import InputError, check_number
from ..follow_up import AT_RISK, follow_up
from ..roles import Roles
from ..sample import Sample
from ..table import Table
from . import convert, events, suspects


class Outcomes(NamedTuple):
    value: np.ndarray
    known: np.ndarray
    event: np.ndarray
    competing: np.ndarray


def _as_typed(values: np.ndarray) -> np.ndarray:
    """Values that single precision moved off their decimals, as 0.3 to 0.30000001, put back.

    That is so only if all lie within its error of six digits, and none would then merge.
    """
    for some in (values[:100], values):
        with np.errstate(all="ignore"):
            power = 10.0 ** (5 - np.floor(np.log10(np.where(abs(some) > 0, abs(some), 1))))
            typed = np.where(some % 1 == 0, some, (some * power).round() / power)
        if (abs(typed - some) > 1.2e-7 * abs(some)).any():
            return values
    return typed if pd.unique(typed).size == pd.unique(values).size else values


def _indicator(table: Table, name: Any, value: Any, notes: list[str]) -> np.ndarray:
    column = table.column(name)
    if convert.is_numeric(column):
        suspects.check_codes(name, table, convert.numbers(table, name), notes)
    marked = convert.marks_any(table, name, value, "outcome_value", notes)
    if len(others := convert.levels(table.labelled(name)[~marked])[1]) > 1:
        listed = ", ".join(map(repr, sorted(others)[:6])) + ", ..." * (len(others) > 6)
        notes.append(f"The values {listed} of {name!r} all count as not having the outcome.")
    return np.where(column.isna(), np.nan, marked)


def _numbers(table: Table, name: Any, is_time: bool, notes: list[str]) -> np.ndarray:
    column, fix = (
        table.column(name),
        "Name the value that counts with outcome_value= (--outcome-value).",
    )
    if is_time:
        suspects.refuse_dates_as_times(name, table, notes)
    elif not convert.is_numeric(column) and column.nunique() == 2:
        try:
            convert.numbers(table, name)
        except InputError:
            first, second = convert.levels(column)[1]
            raise InputError(f"Outcome {name!r} holds {first!r} and {second!r}. {fix}") from None
    values = _as_typed(convert.numbers(table, name))
    suspects.check_codes(name, table, values, notes)
    low, high = np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)
    if not is_time and low < high and not ((low < values) & (values < high)).any():
        problem = convert.disagreement(table, name, low, high)
        if problem is None and (low, high) == (1, 2) and not convert.has_labels(table, name):
            problem = f"Outcome {name!r} is coded 1 and 2, where 1 often means yes"
        if problem:
            notes.append(
                f"{problem}. The codes were used: effects are on the chance of a {high:g}. {fix}"
            )
    return values


def read_outcomes(
    table: Table, name: Any, roles: Roles, used: np.ndarray, notes: list[str], in_study: bool = True
) -> Outcomes:
    """The outcomes of the `used` rows; the others count as not known."""
    if roles.outcome_value is not None:
        value = _indicator(table, name, roles.outcome_value, notes)
    else:
        value = _numbers(table, name, roles.event is not None, notes)
    known, endings = used & ~np.isnan(value), np.zeros((2, used.size), bool)
    if roles.event is not None:
        if (known & (value < 0)).any():
            raise InputError(
                f"{table.first(name, known & (value < 0))}. A time must not be negative."
            )
        known &= table.column(roles.event).notna().to_numpy()
        endings = np.array(events.read_endings(table, roles, notes, in_study))
    return Outcomes(np.where(known, value, 0), known, *(endings & known))


def choose_horizon(sample: Sample, horizon: Any, name: Any, notes: list[str]) -> float:
    """The horizon asked for, if follow-up reaches it; by default one that both arms support."""
    supported, last = follow_up(sample)
    if horizon is None:
        horizon = supported
        notes.append(
            f"The horizon is {name} = {horizon:g}, the last time at which each arm has a tenth of "
            f"its people, and {AT_RISK} or more, at risk. Set horizon= (--horizon) to choose it."
        )
    horizon = check_number("horizon", horizon)
    if not 0 < horizon <= last:
        raise InputError(
            f"horizon must be above 0 and within both arms' follow-up, which ends at {name} = "
            f"{last:g}; got {horizon:g}. Check its units, or choose an earlier one."
        )
    if not (sample.event & sample.in_source & (sample.outcome <= horizon)).any():
        raise InputError(
            f"No event is seen by the horizon, {horizon:g}. Check event= and event_value=."
        )
    return horizon
