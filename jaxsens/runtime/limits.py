"""Sizes past which a request is refused before anything is allocated."""

from ..errors import InputError

MAX_PACKED_ROWS = 10**8  # of a compressed file
MAX_PACKED_BYTES, MAX_PACKING = 8 << 30, 50  # It may pass one of these: bytes, or times its size.
MAX_LEVELS = 500  # of one categorical covariate
MAX_COLUMNS = 2_000  # after encoding
MAX_CELLS = 5_000  # for the `cells` learner
MAX_THRESHOLDS = 5_000
MAX_DRAWS = 100_000
MAX_DESIGN_VALUES = 10**9  # rows × encoded columns
MAX_CDF_VALUES = 2 * 10**9  # rows × repeats × thresholds
MAX_GRID_VALUES = 5 * 10**7  # Γ values × Λ values × thresholds, or × quantiles × 10
MAX_DRAWN_VALUES = 2 * 10**8  # Γ values × Λ values × draws
MAX_GRID_POINTS = 10_000  # of a sweep
MAX_SWEEP_VALUES = 10**9  # the numbers that a sweep keeps


def check_size(what: str, size: int, limit: int, fix: str) -> None:
    """Raise if `size` is past `limit`."""
    if size > limit:
        raise InputError(f"{what} comes to {size:,}, past the limit of {limit:,}. {fix}")
