"""Example data that ships with the package; README.md beside this file gives its source."""

from importlib.resources import files

import pandas as pd

__all__ = ["nhefs"]


def nhefs() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Younger smokers as the source, and older smokers' 20 covariates as the target.

    The treatment `qsmk` is quitting smoking, and the outcome `wt82_71` is weight change in
    kilograms. The data are CDC/NCHS's NHEFS, from the `causaldata` package.

    >>> source, target = nhefs()
    >>> source.shape, target.shape
    ((1009, 22), (413, 20))
    """
    with files(__name__).joinpath("nhefs.csv").open() as file:
        table = pd.read_csv(file)
    older = table.pop("older") == 1
    target = table[older].drop(columns=["qsmk", "wt82_71"])
    return table[~older].reset_index(drop=True), target.reset_index(drop=True)
