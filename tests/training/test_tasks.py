import numpy as np
import pytest
import pywt
import torch
from lightning.pytorch import Trainer

from dtam_torch.losses import nmse_db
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


def test_images_are_coded_by_columns_of_their_wavelet_coefficients():
    """An image with two coefficients in each column, but a full row, comes back exactly."""
    random = np.random.default_rng(0)
    layout, slices = pywt.coeffs_to_array(
        pywt.wavedec2(np.zeros((32, 32)), "db2", "periodization", 2)
    )
    layout[[3, 20]] = random.uniform(1, 2, (2, 32))
    image = pywt.waverec2(pywt.array_to_coeffs(layout, slices, "wavedec2"), "db2", "periodization")
    clean = torch.tensor(image, dtype=torch.float32)[None, None]
    task = PictureRecovery("db2", 2, m=24, n=32, k=4, depth=6, gamma=0.9)
    torch.testing.assert_close(task.restore(Samples(clean, None, None)).estimate, clean)


def test_a_short_run_of_a_score_finds_runs_better_than_the_default_ranking():
    data = SyntheticData(64, 12, run=6, batch_size=32, steps_per_epoch=40, validation_samples=256)
    options = {"m": 28, "n": 64, "k": 12, "depth": 2, "gamma": 0.9, "learning_rate": 1e-9}
    plain, scored = (
        held_out_losses(SyntheticRecovery(**options, score=score), data)[1]
        for score in ("none", "shared")
    )
    # Depending on its initial weights, a score gains from 3 to 5 dB here, and 0.6 untrained.
    assert scored < plain - 1.5


@pytest.mark.parametrize("name", ["nmse_db", "mse"])
def test_under_strong_noise_gamma_learns_to_take_fewer_columns(name):
    """A dark image is all noise, so every column that is taken adds to the error."""
    options = {"wavelet": "db2", "levels": 2, "m": 40, "n": 64, "k": 20, "depth": 3, "gamma": 0.15}
    task = PictureRecovery(noise="gaussian", loss=name, **options)
    noise = torch.randn(4, 1, 64, 64, generator=torch.Generator().manual_seed(0))
    samples = Samples(torch.zeros_like(noise), noise, None)

    def loss():
        estimate, _, penalty = task.restore(samples)
        return task.loss(estimate, samples) + penalty

    loss().backward()
    logits = [layer.gamma_logit for layer in task.network.layers]
    ends = []
    with torch.no_grad():
        for step in (0.8, -1.6):
            for logit in logits:
                logit += step
            ends.append(loss())
    slope = float(ends[0] - ends[1]) / 1.6
    assert sum(float(logit.grad) for logit in logits) == pytest.approx(slope, rel=0.4)


def test_noise_is_added_before_measuring():
    clean = torch.full((1, 3, 32, 32), 0.5)
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    options = {"wavelet": "db2", "levels": 2, "m": 20, "n": 32, "k": 4, "depth": 1}
    quiet, grainy, salted = (
        PictureRecovery(noise=kind, sigma=0.1, density=0.3, **options).restore(
            Samples(clean, noise, None)
        )
        for kind in ("none", "gaussian", "salt_and_pepper")
    )
    assert (grainy.corrupted - clean).std() == pytest.approx(0.1, abs=0.01)
    assert (salted.corrupted != clean).float().mean() == pytest.approx(0.3, abs=0.07)
    assert salted.corrupted[..., :25, :].unique().tolist() == [0.5, 1]
    assert salted.corrupted[..., 25:, :].unique().tolist() == [0, 0.5]
    assert all((noisy.estimate - quiet.estimate).std() > 0.02 for noisy in (grainy, salted))


@pytest.mark.parametrize(("m", "dtype"), [(40, None), (90, None), (40, torch.complex64)])
def test_measurements_have_the_noise_that_is_asked_for(m, dtype):
    task = SyntheticRecovery(snr=20, m=m, n=50, k=3)
    data = SyntheticData(50, 3, batch_size=64, validation_samples=64)
    samples = next(iter(data.val_dataloader()))
    samples = samples._replace(clean=samples.clean.to(dtype))
    exact = samples.clean @ task.network.A.T.to(dtype)
    task.recover = lambda y, truth: (y, 0)
    share = (task.restore(samples).estimate - exact) / exact.norm(dim=-1, keepdim=True)
    assert share.norm() / 8 == pytest.approx(0.1, abs=0.01)


def test_the_losses_are_their_formulas():
    x, estimate = torch.randn(2, 5, 12)
    samples, errors = Samples(x, None, None), (estimate - x).square().sum(1) / x.square().sum(1)
    default, pooled = (SyntheticRecovery(loss=name) for name in ("nmse_db", "mse"))
    torch.testing.assert_close(default.loss(estimate, samples), nmse_db(estimate, x))
    torch.testing.assert_close(pooled.loss(estimate, samples), 10 * errors.mean().log10())
    with pytest.warns(UserWarning, match="training A on the mean squared error"):
        SyntheticRecovery(loss="mse", matrix_learning_rate=0.01)


def test_nonneg_recovers_more_positive_signals_and_warns_of_signed_ones():
    sizes = {"batch_size": 200, "validation_samples": 200}
    positive, signed = (
        next(iter(SyntheticData(60, 10, nonneg=b, **sizes).val_dataloader())) for b in (True, False)
    )
    plain, task = (SyntheticRecovery(m=24, n=60, k=10, gamma=0.8, nonneg=b) for b in (False, True))
    with torch.no_grad():
        before, after = (one.restore(positive).estimate for one in (plain, task))
        assert after.min() >= 0 and task.loss(after, positive) < task.loss(before, positive) - 2
        with pytest.warns(UserWarning, match="signals have negative entries"):
            task.restore(signed)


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
