"""`recover` and `learn_dictionary` on an accelerator: an imitated one, and CUDA if there is one."""

from contextlib import contextmanager, nullcontext

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from dtam_torch import learn_dictionary, recover
from dtam_torch.operators import DCT, Convolution, Diagonal, Subsample
from dtam_torch.search import devices, stages
from tests.problems import gaussian
from tests.search.accelerator import DEVICE, Accelerator

FIELDS = ("x", "support", "residual_norm", "status", "noise", "error")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.fixture(params=["imitated", pytest.param("cuda", marks=needs_cuda)])
def accelerator(request, monkeypatch):
    """A context that gives the device, and checks the `most` launches where they are counted."""

    @contextmanager
    def imitated(most=torch.inf):
        with Accelerator() as counter:
            yield DEVICE
        assert counter.launches <= most

    @contextmanager
    def cuda(most=None):
        monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
        torch.use_deterministic_algorithms(True)
        try:
            yield torch.device("cuda", 0)
        finally:
            torch.use_deterministic_algorithms(False)

    return cuda if request.param == "cuda" else imitated


def fetched(out, device):
    assert all(getattr(out, name).device == device for name in FIELDS)
    return {name: getattr(out, name).detach().cpu() for name in FIELDS}


def trace(n=600):
    generator = torch.Generator().manual_seed(0)
    x = torch.zeros(n, dtype=torch.float64).index_fill(0, torch.arange(20, n, 50), 1)
    kernel = 0.7 ** torch.arange(9, dtype=torch.float64)
    return kernel, Convolution(n, kernel)(x) + 0.01 * torch.randn(n, generator=generator)


@pytest.mark.parametrize(
    "options",
    [
        {"k": 3, "nonneg": True, "mask": torch.arange(20) > 0},
        {"robust": True, "noise": 0.01, "weights": torch.arange(1, 21)},
        {"k": 3, "groups": torch.arange(40) // 2, "joint": True},
    ],
    ids=["nonneg", "robust", "joint"],
)
def test_a_matrix_is_searched_on_the_cpu_and_differentiated_on_the_device(accelerator, options):
    A, x, _ = gaussian(20, 40, 3)
    y = x.abs() * torch.tensor([[1], [2]]) @ A.T
    y[:, 5] += 9 * ("robust" in options)

    def solve(device):
        inputs = [part.to(device, copy=True).requires_grad_() for part in (A, y)]
        out = recover(*inputs, **options)
        return fetched(out, device), [g.cpu() for g in torch.autograd.grad(out.x.sum(), inputs)]

    expected = solve(A.device)
    with accelerator(most=400) as device:
        assert_close(solve(device), expected)


def test_a_deconvolution_takes_a_few_copies_and_leaves_the_operator_where_it_is(accelerator):
    kernel, y = trace()
    expected = fetched(recover(Convolution(len(y), kernel), y), y.device)
    with accelerator(most=80) as device:
        A = Convolution(len(y), kernel.to(device))
        assert_close(fetched(recover(A, y.to(device)), device), expected)
        assert A.kernel.device == device


def test_an_operator_of_the_users_own_is_called_on_its_device(accelerator, monkeypatch):
    class Gain(Diagonal):
        _verified = True  # The adjoint test needs autocast, which the meta device lacks.

        def forward(self, x):
            return x * self.hidden

        adjoint = forward

    monkeypatch.setattr("dtam_torch.engine.plan.SMALL_MATRIX_ENTRIES", 0)
    _, x, _ = gaussian(2, 32, 2)
    with accelerator() as device:
        A = Gain(torch.full((32,), 2.0, dtype=x.dtype).to(device))
        A.hidden = A.values
        assert_close(recover(A, A(x.to(device)), 2).x.cpu(), x)


@pytest.mark.parametrize("options", [{"robust": True, "k": 2}, {"compressible": True}], ids=str)
def test_large_products_stay_on_the_device(accelerator, options, monkeypatch):
    monkeypatch.setattr("dtam_torch.engine.plan.SMALL_MATRIX_ENTRIES", 0)
    monkeypatch.setattr("dtam_torch.search.message_passing.vamp._MOST_ROUNDS", 3)
    A = Subsample(32, torch.randperm(32, generator=torch.Generator().manual_seed(0))[:24]) @ DCT(32)
    y = A(gaussian(2, 32, 2)[1])
    A = A.to_dense(y.dtype) if "compressible" in options else A
    expected = recover(A, y, **options).x
    with accelerator(most=60) as device:
        assert_close(recover(A.to(device), y.to(device), **options).x.cpu(), expected)
        A = A if torch.is_tensor(A) else A.cpu()
    monkeypatch.setattr(devices, "_SMALL_BATCH", 0)
    monkeypatch.setattr(devices, "held", None)
    with accelerator() as device:
        assert_close(recover(A.to(device), y.to(device), **options).x.cpu(), expected)


@pytest.mark.parametrize("quick", [False, True])
def test_a_large_batch_sends_only_its_hard_samples_to_the_cpu(accelerator, quick, monkeypatch):
    monkeypatch.setattr(stages, "SPARSE", stages.SPARSE[:4])
    A, x, _ = gaussian(150, 200, 3, batch=6)
    A[:, 1] = nn.functional.normalize(A[:, 0] + 0.3 * A[:, 1], dim=0)
    x[:, :2] = 0
    x[0], x[1, 10:] = torch.eye(200)[[0, 5, 9]].sum(0), 1  # Coherent, and unexplained.
    y = x @ A.T
    expected = fetched(recover(A, y, 3, quick=quick), y.device)
    copied, copy = [], devices._tensors_on_cpu
    monkeypatch.setattr(devices, "_LARGE_WORK", 0)
    monkeypatch.setattr(devices, "_tensors_on_cpu", lambda one: copied.append(one) or copy(one))
    with accelerator() as device:
        found = fetched(recover(A.to(device), y.to(device), 3, quick=quick), device)
    assert len(copied[0]) == (1 if quick else 2)
    for name in ("x", "residual_norm", "status", "error"):
        assert_close(found[name], expected[name])


@pytest.mark.parametrize("reason", ["gradients", "_LARGE_WORK", "_SMALL_BATCH", None])
def test_complex_data_are_refused_where_the_device_would_have_to_gather_them(reason, monkeypatch):
    A, _, y = gaussian(20, 40, 3, dtype=torch.complex64)
    options = {"compressible": True} if reason == "_SMALL_BATCH" else {"k": 3}
    monkeypatch.setattr(Accelerator, "gathers_complex", False)
    if reason in ("_LARGE_WORK", "_SMALL_BATCH"):
        monkeypatch.setattr(devices, reason, 0)
    refused = pytest.raises(ValueError, match="cannot gather complex") if reason else nullcontext()
    with Accelerator(), refused:
        out = recover(A.to(DEVICE), y.to(DEVICE).requires_grad_(reason == "gradients"), **options)
        assert out.error.cpu() < 1e-4


def test_the_median_is_torchs():
    values = torch.randn(50, 6, generator=torch.Generator().manual_seed(0))
    values[values > 0.3], values[0], values[1, :4] = torch.nan, torch.nan, torch.inf
    assert_close(devices.median(values), values.nanmedian(-1, True).values, equal_nan=True)


def test_a_dictionary_is_learned_on_the_cpu_and_is_the_same_each_time(accelerator):
    Y = gaussian(8, 12, 2, batch=200)[2]
    expected = learn_dictionary(Y, 12, 2, steps=6)
    with accelerator(most=100) as device:
        first, second = (learn_dictionary(Y.to(device), 12, 2, steps=6) for _ in range(2))
        assert first.device == device and torch.equal(first, second)
        assert_close(first.cpu(), expected)
