"""A small image, reconstructed with the rough denoiser."""

import numpy as np
from scipy import ndimage

from dtam_torch import Denoiser, reconstruct
from dtam_torch.imaging.reconstruction.admm import shrink_cosines
from tests.imaging.photographs import grey, with_noise

IMAGE = grey()[16:48, 10:42]


class Quick(Denoiser):
    """These tests are of the data term, and the shipped denoiser would take most of their time."""

    def forward(self, noisy, sigma):
        return shrink_cosines(noisy, sigma)


def solve(A, y, shape=IMAGE.shape, **options):
    return np.asarray(reconstruct(A, np.ravel(y), shape, model=Quick(), **options))


def smoothed_noise(shape):
    noise = ndimage.gaussian_filter(with_noise(np.zeros(shape, np.float32), 1), 0.7)
    return noise / noise.std()
