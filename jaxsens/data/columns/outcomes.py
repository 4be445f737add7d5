"""The outcome of each row: a number, a censored time, or missing."""

from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, check_number
from ..follow_up import AT_RISK, follow_up
from ..roles import Roles
from ..sample import Sample
from ..table import Table
from . import convert, suspects


class Outcomes(NamedTuple):
    value: np.ndarray
    known: np.ndarray
    event: np.ndarray


def read_outcomes(
    table: Table, name: Any, roles: Roles, used: np.ndarray, notes: list[str]
) -> Outcomes:
    """The outcomes of the `used` rows; the others count as not known."""
    value, event = convert.numbers(table, name), np.zeros(used.size, bool)
    suspects.check_codes(name, table, value, notes)
    known = used & ~np.isnan(value)
    if problem := convert.disagreement(table, name):
        notes.append(f"{problem}. The codes were used: effects are on the chance of a 1.")
    if roles.event is not None:
        if (known & (value < 0)).any():
            raise InputError(
                f"{table.first(name, known & (value < 0))}. A time must not be negative."
            )
        known &= table.column(roles.event).notna().to_numpy()
        if roles.event_value is None:
            event = convert.flags(table, roles.event, "event_value", "marks the event")
        else:
            event = convert.marks_value(table, roles.event, roles.event_value, "event_value", notes)
        others = convert.levels(table.column(roles.event)[known & ~event])[1]
        if len(others) > 1:
            notes.append(
                f"The values {', '.join(map(repr, sorted(others)[:6]))} of {roles.event!r} all "
                "count as censoring. If one is a competing event, risks are those of a world "
                "without it, "
                "and overstate the share who will have the event."
            )
    return Outcomes(np.where(known, value, 0), known, event & known)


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
