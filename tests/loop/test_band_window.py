import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ldag.interfaces import band_window


@given(seed=st.integers(0, 10**6))
def test_a_widened_window_holds_exactly_the_levels_that_it_touched(seed):
    rng = np.random.default_rng(seed)
    eigenvalues = np.sort(rng.integers(0, 5, (2, 3, 8)), axis=-1).astype(float)
    first, last = np.sort(rng.integers(0, 8, 2))
    window = np.broadcast_to((first <= np.arange(8)) & (np.arange(8) <= last), eigenvalues.shape)
    expected = (eigenvalues[..., [first]] <= eigenvalues) & (eigenvalues <= eigenvalues[..., [last]])
    assert (band_window.whole_multiplets(window, eigenvalues) == expected).all()


@given(seed=st.integers(0, 10**6))
def test_packing_and_unpacking_keep_each_band_in_its_place(seed):
    rng = np.random.default_rng(seed)
    window, values = rng.random((2, 3, 6)) < 0.6, rng.normal(size=(2, 3, 6))
    small, inside = band_window.packed(window, values), values * window
    found = band_window.unpacked(window, small[..., :, None] * small[..., None, :] ** 2)
    assert np.allclose(found, inside[..., :, None] * inside[..., None, :] ** 2)
