"""Rows in the order of their independent units, with counts written out."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..runtime import random

_WRITTEN_OUT, _GROUPS = 200_000, 2_000


class Units(NamedTuple):
    """One sample's rows in their final order; a row with no weight is left out.

    Attributes:
        rows: of the table; one with a count may come several times.
        people: how many people each stands for.
    """

    rows: np.ndarray
    unit: np.ndarray
    people: np.ndarray


def _deal(rows: np.ndarray, count: np.ndarray) -> Units:
    """Independent people: a row each, or if there are very many, dealt into random groups."""
    people = count.astype(np.int64)
    if people.sum() <= max(_WRITTEN_OUT, 2 * np.minimum(people, _GROUPS).sum()):
        rows = np.repeat(rows, people)
        return Units(rows, np.arange(rows.size), np.ones(rows.size))
    rng, few = random.generator((0,)), people <= _GROUPS
    shares = rng.multinomial(people[~few], np.full(_GROUPS, 1 / _GROUPS))
    which, group = np.nonzero(shares)
    singles = np.repeat(rows[few], people[few])
    return Units(
        np.r_[singles, rows[~few][which]],
        np.r_[rng.integers(_GROUPS, size=singles.size), group],
        np.r_[np.ones(singles.size), shares[which, group]],
    )


def arrange(
    weight: np.ndarray,
    count: np.ndarray | None = None,
    cluster: np.ndarray | None = None,
    stratum: np.ndarray | None = None,
) -> Units:
    """`cluster` and `stratum` are whole numbers. Clusters of different strata are different."""
    rows = np.flatnonzero(weight > 0)
    if cluster is not None:
        found = Units(rows, cluster[rows], np.ones(rows.size) if count is None else count[rows])
    elif count is not None:
        found = _deal(rows, count[rows])
    else:
        return Units(rows, np.arange(rows.size, dtype=np.int32), np.ones(rows.size))
    key = found.unit if stratum is None else found.unit * (stratum.max() + 1) + stratum[found.rows]
    unit = pd.factorize(key)[0].astype(np.int32)
    order = np.argsort(unit, kind="stable")
    return Units(found.rows[order], unit[order], found.people[order])


def vacant_units(
    used: np.ndarray, people: np.ndarray, cluster: np.ndarray | None, stratum: np.ndarray
) -> np.ndarray:
    """The strata of the units with no row among those `used`. A code of -1 is not known.

    They were sampled all the same, so how many of a stratum's units count is a matter of chance.
    """
    unused = (stratum >= 0) & (people > 0)
    unused[used] = False
    if cluster is None:
        return np.repeat(stratum[unused], np.minimum(people[unused], _GROUPS))
    key = cluster * (stratum.max() + 1) + stratum
    return np.asarray(np.setdiff1d(key[unused & (cluster >= 0)], key[used]) % (stratum.max() + 1))
