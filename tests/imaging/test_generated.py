"""A slice of the generated pictures. `make fuzz` runs them all."""

import pytest

from tests.imaging.generated import check_denoise, check_reconstruct


# The last two have impulses that look drawn, and a few patches on an edge that skew the level.
@pytest.mark.parametrize("seed", [*range(18), 505, 565])
def test_denoise_is_never_worse_than_a_plain_filter(seed):
    check_denoise(seed)


@pytest.mark.parametrize("seed", [2])
def test_reconstruct_is_never_silently_worse_than_a_linear_estimate(seed):
    check_reconstruct(seed)
