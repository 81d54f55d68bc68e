"""The way back from the variance-stabilising transform."""

import numpy as np
import pytest
import torch

from dtam_torch.imaging.noise.level_function import LevelFunction
from dtam_torch.imaging.noise.stabilising import Stabiliser
from tests.imaging.noises import counted, draws

PHOTON_NOISE = LevelFunction("poisson", np.array([0, 1.0, 0]), (0, np.inf), floor=0.01)


@pytest.mark.parametrize("rate", [1, 3])
def test_the_mean_of_bent_counts_goes_back_to_their_rate(rate):
    counts = torch.from_numpy(counted(np.full((1, 1, 96, 96), rate)))
    stabiliser = Stabiliser(PHOTON_NOISE, float(counts.max()), together=False)
    found = stabiliser.denoised(counts, lambda bent: bent - bent.mean())
    np.testing.assert_allclose(found, counts.mean(), rtol=0.03)


def test_grey_noise_on_a_colour_is_still_grey_when_bent():
    image = torch.from_numpy(np.float32([20, 60, 100])[:, None, None] + 5 * draws((32, 32)))

    def only_grey_noise(bent):
        return bent.mean(1, keepdim=True) - bent.mean()

    found = Stabiliser(PHOTON_NOISE, 130, together=True).denoised(image[None], only_grey_noise)
    assert found.std((2, 3)).max() < 0.1
