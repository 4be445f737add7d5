"""Example data that ships with the package; README.md beside this file gives its source."""

from importlib.resources import files

import pandas as pd

from ..errors import check_choice

__all__ = ["nhefs"]


def nhefs(split: str = "age") -> tuple[pd.DataFrame, pd.DataFrame]:
    """A study of smokers, and the covariates of other smokers as its target.

    The treatment `qsmk` is quitting smoking, and the outcome `wt82_71` is weight change in
    kilograms. The data are CDC/NCHS's NHEFS, from the `causaldata` package.

    Args:
        split: "intensity" carries smokers of up to 20 a day to heavier ones, and the two
            overlap. "age" is the paper's: those up to 50 to those above, who do not.

    >>> source, target = nhefs()
    >>> source.shape, target.shape
    ((1009, 22), (413, 20))
    """
    check_choice("split", split, ("age", "intensity"))
    with files(__name__).joinpath("nhefs.csv").open() as file:
        table = pd.read_csv(file)
    in_target = table.pop("older") == 1
    if split == "intensity":
        in_target = table.pop("smokeintensity") > 20
    target = table[in_target].drop(columns=["qsmk", "wt82_71"])
    return table[~in_target].reset_index(drop=True), target.reset_index(drop=True)
