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
        split: "education" carries those who finished high school to those who did not, and
            the two overlap. "age" is the paper's: those up to 50 to those above, who do not.

    >>> source, target = nhefs()
    >>> source.shape, target.shape
    ((1009, 22), (413, 20))
    """
    check_choice("split", split, ("age", "education"))
    with files(__name__).joinpath("nhefs.csv").open() as file:
        table = pd.read_csv(file)
    in_target = table.pop("older") == 1
    if split == "education":
        in_target = table.education <= 2
        table = table.drop(columns=["education", "school"])
    target = table[in_target].drop(columns=["qsmk", "wt82_71"])
    return table[~in_target].reset_index(drop=True), target.reset_index(drop=True)
