import pytest

from tests.examples.test_recovery_examples import run
from tests.imaging.photographs import psnr


@pytest.mark.parametrize(
    ("name", "truth", "linear"),
    [
        ("deblurring", "sharp", "blurred"),
        ("mri", "scan", "zero_filled"),
        pytest.param("single_pixel_camera", "scene", "least_norm", marks=pytest.mark.bulk),
    ],
)
def test_the_image_beats_the_linear_estimate(name, truth, linear, tmp_path):
    script = run(f"{name}.py")
    assert psnr(script["found"], script[truth]) > psnr(script[linear], script[truth]) + 5
    assert (tmp_path / f"{name}.png").exists()
