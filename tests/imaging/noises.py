"""Images, and the kinds of noise that the tests add to them."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import gaussian_filter
from skimage import data

from tests.imaging.photographs import as_jpeg, as_saved, with_impulses

COLOUR = np.float32(data.astronaut()[20:180, 130:290].transpose(2, 0, 1)) / 255
GREY = COLOUR.mean(0)
SMALL = GREY[:96, :96]
PHOTONS = 60
SIGMA = 25 / 255


def draws(shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def counted(rates):
    return np.float32(np.random.default_rng(0).poisson(rates))


def photons(clean):
    return np.float32(np.random.default_rng(0).poisson(PHOTONS * clean)) / PHOTONS


def speckle(clean):
    return clean * (1 + 0.2 * draws(clean.shape))


def smoothed(shape, width):
    grain = gaussian_filter(draws(shape), width, axes=(-2, -1))
    return grain / grain.std()


def blurred(clean):
    return clean + 0.055 * smoothed(clean.shape, 1)


def camera(clean):
    grain = np.sqrt(0.002 + 0.02 * clean) * draws(clean.shape)
    return as_jpeg(clean + gaussian_filter(grain, 0.7, axes=(-2, -1)), 92)


def from_a_camera(clean, flat_share):
    """Soft, mostly grey, with wide blotches of colour, and smoothed away on the left."""
    fine = gaussian_filter(draws(clean.shape[1:]), 0.8)
    blotches = gaussian_filter(draws(clean.shape)[::-1], (0, 5, 5))
    noise = 5 * fine / fine.std() + 2.5 * blotches / blotches.std()
    noise[..., : round(flat_share * clean.shape[2])] *= 0.5
    return as_jpeg(as_saved(clean + noise / 255), 97)


def unequal(clean):
    return clean + np.float32([0.12, 0.04, 0.08])[:, None, None] * draws(clean.shape)


def any_impulses(clean):
    hit, values = np.random.default_rng(0).random((2, *clean.shape), np.float32)
    return as_saved(np.where(hit < 0.1, values, clean))


def compressed_impulses(clean):
    return as_jpeg(with_impulses(clean, 0.05), 90)


def page(size=12, smooth=False, ink=0, paper=255):
    image = Image.new("L", (240, 120), paper)
    draw = ImageDraw.Draw(image)
    draw.fontmode = "L" if smooth else "1"
    lines = "The quick brown fox, i.e. no. 1, jumps; it is fit... mini jig!\n" * 12
    draw.text((2, 0), lines, fill=ink, font=ImageFont.load_default(size), spacing=2)
    return np.float32(image) / 255


def with_black_and_white(image):
    """Areas, a frame and lines one pixel wide."""
    image = image.copy()
    image[10:30, 10:40], image[40:60, 20:45] = 0, 1
    image[0], image[:, -1], image[70, 5:60] = 0, 1, 0
    image[np.arange(20, 60), np.arange(50, 90)] = 1
    return image
