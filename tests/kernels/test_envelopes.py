import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reference
from jaxsens import kernels

pytestmark = pytest.mark.usefixtures("x64")
envelope, product, tilts = map(
    jax.jit, (kernels.envelope, kernels.product_envelope, kernels.least_favourable_tilts)
)
bounds = st.sampled_from([1.0, 3.0]) | st.floats(1, 10)
masses = (
    st.lists(st.integers(0, 9), min_size=6, max_size=6)
    .filter(any)
    .map(lambda m: np.array(m) / sum(m))
)


@given(masses, st.integers(0, 6), st.floats(0.02, 0.98), bounds, bounds)
def test_envelope_is_the_two_layer_program(mass, cut, e, gamma, lam):
    event = np.arange(6) < cut
    solved = reference.two_layer_program(mass, event, e, gamma, lam)
    assert_allclose(envelope(mass @ event, e, gamma, lam), solved, rtol=0, atol=1e-9)


def test_the_papers_example():
    assert envelope(0.7, 0.1, 2.0, 1.5).lower == pytest.approx(0.86 / 3, abs=1e-14)
    assert product(0.7, 0.1, 2.0, 1.5).lower == pytest.approx(0.77 / 3, abs=1e-14)


@given(st.floats(0, 1), st.floats(0.02, 0.98), bounds, bounds)
def test_product_relaxation_holds_the_envelope_which_holds_p(p, e, gamma, lam):
    inner, outer = envelope(p, e, gamma, lam), product(p, e, gamma, lam)
    assert (np.diff([0, outer.lower, inner.lower, p, inner.upper, outer.upper, 1]) > -1e-12).all()


def test_each_layer_is_what_remains_when_the_other_is_off():
    p, e = np.linspace(0, 1, 101), 0.3
    assert_allclose(envelope(p, e, 1.0, 1.0), [p, p], atol=1e-15)
    shift = [np.maximum(p / 2, 2 * p - 1), np.minimum(2 * p, (1 + p) / 2)]
    confounding = [np.maximum(0.65 * p, 1.7 * p - 0.7), np.minimum(1.7 * p, 0.35 + 0.65 * p)]
    assert_allclose(
        [envelope(p, e, 1.0, 2.0), kernels.shift_envelope(p, 2.0)], [shift] * 2, atol=1e-15
    )
    assert_allclose(
        [envelope(p, e, 2.0, 1.0), kernels.confounding_envelope(p, e, 2.0)],
        [confounding] * 2,
        atol=1e-15,
    )


@given(masses, st.floats(0.02, 0.98), bounds, bounds)
def test_tilts_are_admissible_and_attain_the_whole_envelope(mass, e, gamma, lam):
    h, r = np.array(tilts(mass, e, gamma, lam))
    assert (e + (1 - e) / gamma - 1e-12 <= h).all() and (h <= e + (1 - e) * gamma + 1e-12).all()
    assert (1 / lam - 1e-12 <= r).all() and (r <= lam + 1e-12).all()
    assert_allclose(h @ mass, 1, atol=1e-12)
    assert_allclose((mass * h * r).cumsum(1), envelope(mass.cumsum(), e, gamma, lam), atol=1e-12)


# With Γ = 3 the inner switches are at 1/4 and 3/4; with e = 1/2 and Λ = 5/3, the outer at 13/16.
TIES = np.array([0.1, 0.1875, 0.25, 0.5, 0.75, 0.8125, 0.95])


@pytest.mark.parametrize("gamma, lam", [(3.0, 5 / 3), (1.0, 3.0), (3.0, 1.0), (1.0, 1.0)])
def test_derivatives_at_and_between_ties(gamma, lam):
    slopes, e, step = jax.jit(kernels.derivatives)(TIES, 0.5, gamma, lam), np.full(7, 0.5), 1e-7
    automatic = jax.jit(jax.vmap(jax.jacrev(kernels.envelope, (0, 1)), (0, 0, None, None)))
    assert_allclose(np.swapaxes(automatic(TIES, e, gamma, lam), 0, 1), slopes, atol=1e-14)
    at = np.array(envelope(TIES, e, gamma, lam))
    # The lower map takes its first piece at a tie, and the upper map the mirror image.
    assert_allclose(
        slopes.cdf.lower, (at[0] - envelope(TIES - step, e, gamma, lam).lower) / step, atol=1e-6
    )
    assert_allclose(
        slopes.cdf.upper, (envelope(TIES + step, e, gamma, lam).upper - at[1]) / step, atol=1e-6
    )
    for dp, de in [(1.0, 0.0), (-1.0, 0.0), (0.0, 1.0), (0.0, -1.0), (0.3, -2.0)]:
        moved = np.array(envelope(TIES + step * dp, e + step * de, gamma, lam))
        along = jax.jit(kernels.directional_derivative)(TIES, e, gamma, lam, dp, de)
        assert_allclose(along, (moved - at) / step, atol=1e-5)


def test_dtype_follows_the_input_and_shapes_broadcast():
    p = np.full((4, 1), 0.3, np.float32)
    out = kernels.envelope(p, np.float32([0.2, 0.6]), 2.0, 1.5)
    assert out.upper.dtype == np.float32 and out.upper.shape == (4, 2)
    with pytest.raises(ValueError, match="broadcast"):
        kernels.envelope(np.zeros(3), np.zeros(2), 2, 2)
