"""The JAX kernels. Importing them loads neither pandas nor the learners."""

from jaxsens_kernels import *  # noqa: F403
from jaxsens_kernels import __all__ as __all__
