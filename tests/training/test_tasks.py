import numpy as np
import pytest
import pywt
import torch
from lightning.pytorch import Trainer

from dtam_torch.training.recovery import PictureRecovery, SyntheticData, SyntheticRecovery
from dtam_torch.training.samples import Samples

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|barebones)")


def held_out_losses(task, data):
    """Before and after a short run."""
    trainer = Trainer(max_epochs=1, accelerator="cpu", barebones=True, limit_val_batches=0)
    samples = next(iter(torch.utils.data.DataLoader(data.val_dataloader().dataset, 256)))

    @torch.no_grad()
    def loss():
        return task.loss(task.restore(samples).estimate, samples)

    before = loss()
    trainer.fit(task, data)
    return before, loss()


@pytest.mark.parametrize("backend", ["torch", "reference"])
def test_a_short_run_of_beta_and_gamma_lowers_the_held_out_loss(backend):
    task = SyntheticRecovery(m=24, n=48, k=6, depth=3, backend=backend, learning_rate=0.4)
    matrix = task.network.A.clone()
    data = SyntheticData(48, 6, batch_size=16, steps_per_epoch=12, validation_samples=64)
    before, after = held_out_losses(task, data)
    assert after < before - 10
    assert torch.equal(task.network.A, matrix)


def test_a_short_run_of_the_matrix_alone_lowers_the_held_out_loss():
    task = SyntheticRecovery(
        snr=20, m=6, n=12, k=2, depth=2, learning_rate=1e-9, matrix_learning_rate=0.02
    )
    data = SyntheticData(12, 2, batch_size=128, steps_per_epoch=40, validation_samples=256)
    before, after = held_out_losses(task, data)
    assert after < before - 0.5


def test_pictures_are_coded_by_columns_of_their_wavelet_coefficients():
    """A picture with two coefficients in each column, but a full row, comes back exactly."""
    random = np.random.default_rng(0)
    layout, slices = pywt.coeffs_to_array(
        pywt.wavedec2(np.zeros((32, 32)), "db2", "periodization", 2)
    )
    layout[[3, 20]] = random.uniform(1, 2, (2, 32))
    picture = pywt.waverec2(
        pywt.array_to_coeffs(layout, slices, "wavedec2"), "db2", "periodization"
    )
    clean = torch.tensor(picture, dtype=torch.float32)[None, None]
    task = PictureRecovery("db2", 2, m=24, n=32, k=4, depth=6, gamma=0.9)
    torch.testing.assert_close(task.restore(Samples(clean, None, None)).estimate, clean)


def test_quality_is_psnr():
    clean = torch.zeros(1, 1, 4, 4)
    assert PictureRecovery().quality(clean + 0.1, clean) == pytest.approx(20, abs=1e-3)


@pytest.mark.parametrize(
    ("task", "message"),
    [(PictureRecovery, "data.crop = model.n = 128"), (SyntheticRecovery, "data.n")],
)
def test_data_of_the_wrong_size_is_explained(task, message):
    with pytest.raises(ValueError, match=message):
        task().restore(Samples(torch.zeros(1, 1, 64, 64), None, None))
