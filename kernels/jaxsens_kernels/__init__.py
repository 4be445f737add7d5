"""Pure JAX kernels for nested sensitivity envelopes; `jaxsens.kernels` re-exports them.

They take keys explicitly, follow their input's dtype, and work under `jit`, `vmap` and
`grad`. Only the names in `__all__` are public.
"""

from .bands import critical_value, outer_band, quantile, quantile_interval, rearrange
from .effects import breakdown, mean_bounds, qte_bounds
from .envelopes import (
    Derivatives,
    confounding_envelope,
    derivatives,
    directional_derivative,
    envelope,
    product_envelope,
    shift_envelope,
)
from .grid import one_step, plug_in
from .multiplier import Influence, influence
from .resample import bootstrap_counts, subsample_indices, subsample_scale
from .supremum import multiplier_supremum
from .tilts import Tilts, least_favourable_tilts
from .types import Bounds, Source, Target

__all__ = [
    "Bounds",
    "Derivatives",
    "Influence",
    "Source",
    "Target",
    "Tilts",
    "bootstrap_counts",
    "breakdown",
    "confounding_envelope",
    "critical_value",
    "derivatives",
    "directional_derivative",
    "envelope",
    "influence",
    "least_favourable_tilts",
    "mean_bounds",
    "multiplier_supremum",
    "one_step",
    "outer_band",
    "plug_in",
    "product_envelope",
    "qte_bounds",
    "quantile",
    "quantile_interval",
    "rearrange",
    "shift_envelope",
    "subsample_indices",
    "subsample_scale",
]
