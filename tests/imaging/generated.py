"""Seeded images, crossed with kinds of noise and with operators, and the plain filters to beat.

`python -m tests.imaging.generated denoise 7` replays one.
"""

import sys
import warnings
from functools import cache

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.ndimage import gaussian_filter
from scipy.signal import convolve
from scipy.sparse import csr_array
from skimage import data
from skimage.transform import downscale_local_mean, resize

from dtam_torch import denoise, reconstruct
from dtam_torch.operators import FFT, Convolution, Subsample, as_operator
from tests.imaging.photographs import as_jpeg, as_saved, psnr

PHOTOGRAPHS = ("astronaut", "camera", "chelsea", "coffee", "coins", "rocket")
SMOOTH = ("cell", "clock", "moon", "retina")
TEXTURES = ("brick", "grass", "gravel", "immunohistochemistry")


@cache
def _stored(name):
    return np.atleast_3d(np.float32(getattr(data, name)()) / 255).transpose(2, 0, 1)


def _crop(names, side, random):
    """Grey or in colour, and mostly at half size, which takes out the photograph's own grain."""
    name = random.choice(names)
    whole, step = _stored(name), random.choice([1, 2, 2])
    top, left = (random.integers(length - step * side) for length in whole.shape[1:])
    part = whole[:, top : top + step * side, left : left + step * side]
    part = downscale_local_mean(part, (1, step, step))
    return name, part if len(part) == 3 and random.random() < 0.35 else part.mean(0)


def _beads(side, random):
    points = (random.random((side, side)) < random.choice([0.001, 0.005])) * random.random(side)
    points[side // 2, side // 2] = 1
    glow = gaussian_filter(points, random.choice([1, 2]))
    return "beads", 0.02 + 0.9 * glow / glow.max()


def _dark(side, random):
    name, image = _crop((*PHOTOGRAPHS, "hubble_deep_field"), side, random)
    return f"dark {name}", image if "hubble" in name else image**3


def _phantom(side, random):
    return "phantom", 0.1 + 0.8 * resize(data.shepp_logan_phantom(), (side, side))


IMAGES = {
    "photograph": lambda side, random: _crop(PHOTOGRAPHS, side, random),
    "smooth": lambda side, random: _crop(SMOOTH, side, random),
    "texture": lambda side, random: _crop(TEXTURES, side, random),
    "sparse": lambda side, random: (_beads, _beads, _phantom)[random.integers(3)](side, random),
    "dark": _dark,
    "masked": lambda side, random: _crop(PHOTOGRAPHS + SMOOTH, side, random),
}


def _mask(side, random):
    """A disc, or a part of the frame."""
    rows, columns = np.mgrid[:side, :side] / side - 0.5
    return random.choice([np.hypot(rows, columns) < 0.47, rows + 0.3 * columns < 0])


def _unit(noise):
    return noise / noise.std()


def _white(clean, random):
    level = random.choice([2, 5, 15, 40, 80])
    return f"white {level}", clean + level / 255 * random.standard_normal(clean.shape)


def _smoothed(clean, random):
    level, width = random.choice([2, 6, 15, 30]), random.choice([0.6, 1, 1.5])
    noise = gaussian_filter(random.standard_normal(clean.shape), width, axes=(-2, -1))
    return f"{level} smoothed by {width}", clean + level / 255 * _unit(noise)


def _sharpened(clean, random):
    """Its spectrum rises and then falls, as after filtered back-projection."""
    level, draws = random.choice([5, 15, 30]), random.standard_normal(clean.shape)
    fine, coarse = (gaussian_filter(draws, width, axes=(-2, -1)) for width in (0.6, 1.2))
    return f"band-pass {level}", clean + level / 255 * _unit(fine - 0.8 * coarse)


def _photons(clean, random):
    peak, read = random.choice([0.5, 1, 3, 10, 30, 300]), random.choice([0, 0, 0.3])
    counts = random.poisson(peak * clean) + read * random.standard_normal(clean.shape)
    return f"{peak:g} photons, read noise {read:g}", counts / peak


def _speckle(clean, random):
    looks = random.choice([1, 4, 25])
    return f"speckle of {looks} looks", clean * random.gamma(looks, 1 / looks, clean.shape)


def _impulses(clean, random):
    share, any_value = random.choice([0.01, 0.05, 0.3]), random.random() < 0.4
    hit, values = random.random((2, *clean.shape))
    spoiled = np.where(hit < share, values if any_value else values < 0.5, clean)
    return f"{share:.0%} {'impulses' if any_value else 'salt and pepper'}", spoiled


def _heavy_tailed(clean, random):
    level = random.choice([5, 15])
    return f"Laplace {level}", clean + level / 255 * _unit(random.laplace(size=clean.shape))


NOISES = (_white, _smoothed, _photons, _speckle, _impulses, _sharpened, _heavy_tailed)
_NOISE_SHARES = (0.2, 0.22, 0.24, 0.12, 0.1, 0.07, 0.05)


def noisy_image(seed):
    """What it is, the clean image and the noisy one."""
    random = np.random.default_rng([24, seed])
    family, side = list(IMAGES)[seed % len(IMAGES)], random.choice([96, 128])
    name, clean = IMAGES[family](side, random)
    noise, noisy = NOISES[random.choice(len(NOISES), p=_NOISE_SHARES)](clean, random)
    if family == "masked":
        inside, blank = _mask(side, random), random.choice([0, 0, 0.5, 1])
        clean, noisy = (np.where(inside, each, blank) for each in (clean, noisy))
    stored = random.choice(["floats", "floats", "8 bits", "JPEG"])
    # Nobody saves an image so that much of its light is cut off at white.
    if stored == "floats" or (noisy - 1).clip(min=0).mean() > 0.03 * clean.mean():
        stored = "floats"
    else:
        noisy = (
            as_jpeg(noisy, int(random.choice([75, 92]))) if stored == "JPEG" else as_saved(noisy)
        )
    title = f"{family}: {name} {clean.shape}, {noise}, {stored}"
    return title, np.float32(clean), np.float32(noisy)


def best_blur(noisy, clean):
    blurs = (gaussian_filter(noisy, width, axes=(-2, -1)) for width in np.geomspace(0.4, 8, 14))
    return min(blurs, key=lambda blurred: np.square(blurred - clean).sum())


def _psf(random):
    offsets = np.arange(-5, 6)
    if random.random() < 0.6:
        width = random.choice([1, 1.6, 2.2])
        name, psf = (
            f"Gaussian {width}",
            np.exp(-np.add.outer(offsets**2, offsets**2) / (2 * width**2)),
        )
    else:
        name, psf = [("box", np.ones((5, 5))), ("motion", np.eye(7))][random.integers(2)]
    return name, np.float32(psf / psf.sum())


def _periodic_blur(scene, side, random):
    name, psf = _psf(random)
    return f"periodic {name} blur", Convolution((side, side), psf, "circular"), None


def _blur_past_the_frame(scene, side, random):
    name, psf = _psf(random)
    blurred = convolve(scene, psf, "same")[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    return f"{name} blur past the frame", Convolution((side, side), psf), blurred.ravel()


def _fourier(scene, side, random):
    share, frequencies = random.choice([0.25, 0.5]), np.fft.fftfreq(side)
    radius = np.hypot(frequencies[:, None], frequencies)
    if random.random() < 0.5:
        name, mask = "points", (radius < 0.08) | (random.random(radius.shape) < share)
    else:
        lines = (abs(frequencies) < 0.06) | (random.random(side) < share)
        name, mask = "lines", np.tile(lines, (side, 1))
    return f"Fourier {name} at {share}", Subsample(side**2, mask) @ FFT((side, side)), None


def _pixels(scene, side, random):
    share = random.choice([0.3, 0.7])
    return f"{share} of the pixels", Subsample(side**2, random.random((side, side)) < share), None


def _patterns(scene, side, random):
    patterns = random.random((side**2 // 3, side**2)) < 0.5
    return "patterns of 0 and 1", as_operator(np.float32(patterns) / side), None


def _projections(scene, side, random):
    views = random.choice([15, 45])
    return f"{views} views", as_operator(projector(side, views) / side**0.5), None


def projector(side, views):
    """Parallel rays a pixel apart, between which each pixel is shared; a sparse matrix."""
    rows, columns = np.mgrid[:side, :side].reshape(2, -1) - (side - 1) / 2
    angles, rays = np.pi * np.arange(views)[:, None] / views, int(1.42 * side) + 2
    places = columns * np.cos(angles) + rows * np.sin(angles) + (rays - 1) / 2
    first = np.floor(places).astype(int) + rays * np.arange(views)[:, None]
    pixels = np.broadcast_to(np.arange(side**2), (2, *places.shape))
    entries = np.ravel([1 - places % 1, places % 1]), (np.ravel([first, first + 1]), pixels.ravel())
    return csr_array(entries, (views * rays, side**2), np.float32)


OPERATORS = (
    _periodic_blur,
    _blur_past_the_frame,
    _fourier,
    _pixels,
    _patterns,
    _projections,
    _blur_past_the_frame,
)
_MARGIN = 8


def measured_image(seed):
    """What it is, the image, the operator that its owner would give, and the measurements."""
    random = np.random.default_rng([25, seed])
    family, side = list(IMAGES)[seed % len(IMAGES)], random.choice([40, 48])
    name, scene = IMAGES[family](side + 2 * _MARGIN, random)
    scene = np.float32(scene if scene.ndim == 2 else scene.mean(0))
    if family == "masked":
        scene *= _mask(len(scene), random)
    if random.random() < 0.2:
        row, column = random.integers(_MARGIN + 2, side, size=2)
        name, scene[row : row + 3, column : column + 3] = f"{name} with a negative spot", -0.5
    image = scene[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    how, A, y = OPERATORS[seed % len(OPERATORS)](scene, side, random)
    y = A(image.ravel()).numpy() if y is None else y

    level, kind = (
        random.choice([0, 0.003, 0.01, 0.05]),
        random.choice(["white", "white", "smoothed", "photon"]),
    )
    draws = random.standard_normal((2, len(y)))
    if kind == "smoothed":
        grid = (2, side, side) if "blur" in how else (2, 1, -1)
        draws = _unit(gaussian_filter(draws.reshape(grid), 0.7, axes=(1, 2))).reshape(2, -1)
    if kind == "photon":
        draws *= np.sqrt(abs(y) / abs(y).mean() + 0.1)
    y = y + level * (draws[0] + 1j * draws[1] if np.iscomplexobj(y) else draws[0])
    title = f"{family}: {name}, {how}, {kind} noise of {level}"
    return title, image, A, y.astype(np.complex64 if np.iscomplexobj(y) else np.float32)


def best_linear_estimate(A, y, image):
    """Least squares with a penalty on the gradient, at the weight that does best."""
    side = len(image)
    matrix = A(np.eye(side**2, dtype=np.float32)).numpy().T
    steps = np.diff(np.eye(side), axis=0)
    penalty = np.kron(np.eye(side), steps.T @ steps) + np.kron(steps.T @ steps, np.eye(side))
    if np.iscomplexobj(matrix):
        matrix, y = np.vstack([matrix.real, matrix.imag]), np.append(y.real, y.imag)
    matrix = matrix.astype(float)
    gram, back = matrix.T @ matrix, matrix.T @ y
    estimates = (
        cho_solve(cho_factor(gram + weight * penalty), back).reshape(image.shape)
        for weight in np.geomspace(1e-5, 10, 7)
    )
    return min(estimates, key=lambda estimate: np.square(estimate - image).sum())


def _with_warnings(function, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*arguments), [str(warning.message) for warning in caught]


def denoise_outcome(seed):
    """A report, and which events of `test_generated.MEASURED` happened."""
    title, clean, noisy = noisy_image(seed)
    result, warned = _with_warnings(denoise, noisy)
    given, blurred, ours = (psnr(x, clean) for x in (noisy, best_blur(noisy, clean), result))
    events = {
        "warned": warned,
        "below the input": not (warned or ours > given - 1),
        "below a blur": blurred >= given + 3 and not ours > blurred - 1,
    }
    assert np.isfinite(ours), f"seed {seed}"
    report = f"{title}: input {given:.1f} dB, blurred {blurred:.1f}, ours {ours:.1f}"
    return report, {name for name, happened in events.items() if happened}


def reconstruct_outcome(seed):
    """As `denoise_outcome`."""
    title, image, A, y = measured_image(seed)
    result, warned = _with_warnings(reconstruct, A, y, image.shape)
    linear, ours = psnr(best_linear_estimate(A, y, image), image), psnr(result, image)
    events = {"warned": warned, "below the linear estimate": not (warned or ours > linear - 1)}
    assert np.isfinite(ours), f"seed {seed}"
    report = f"{title}: linear {linear:.1f} dB, ours {ours:.1f}"
    return report, {name for name, happened in events.items() if happened}


OUTCOMES = {"denoise": denoise_outcome, "reconstruct": reconstruct_outcome}

if __name__ == "__main__":
    for seed in sys.argv[2:]:
        print(seed, *OUTCOMES[sys.argv[1]](int(seed)))
