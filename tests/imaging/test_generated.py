"""A slice of the generated pictures. `make fuzz` runs them all."""

import pytest

from tests.imaging.generated import check_denoise, check_reconstruct

WITNESSES = {
    145: "JPEG leaves specks in the finest bands",
    505: "impulses look drawn",
    565: "a few patches on an edge skew the level",
    856: "fibres pass for a camera's noise",
    914: "grass passes for white noise",
}


@pytest.mark.parametrize("seed", [*range(18), *WITNESSES])
def test_denoise_is_never_worse_than_a_plain_filter(seed):
    check_denoise(seed)


# In the first the photograph's grain passes for noise; the second's blur wipes out frequencies.
@pytest.mark.parametrize("seed", [31, 231])
def test_reconstruct_is_as_good_as_a_linear_estimate_and_needs_no_warning(seed):
    assert not check_reconstruct(seed)
