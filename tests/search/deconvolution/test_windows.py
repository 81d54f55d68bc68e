"""Deconvolution of long traces and images, window by window."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from benchmarks.recover import deconvolution as traces
from dtam_torch import Status, recover
from dtam_torch.operators import Convolution, Dense, Diagonal, HStack, Identity
from dtam_torch.search.deconvolution.tiling import Blockwise, Tiling
from dtam_torch.search.local_search import exchanges
from dtam_torch.search.progress import watched
from dtam_torch.search.structure import Structure

MODES = ["same", "full", "valid", "circular"]


@pytest.fixture(autouse=True)
def kernel_at_once(monkeypatch):
    """The first calls of a process would otherwise run in PyTorch."""
    kernels = exchanges._kernels
    monkeypatch.setattr(kernels, "offer", lambda precision, _: kernels.demand(precision))


def errors(found, x):
    return (found - x).norm(dim=-1) / x.norm(dim=-1)


def stages_of(*arguments, **options):
    """The result, and whether windows alone found it."""
    names = []
    with watched(lambda name, _: names.append(name)):
        out = recover(*arguments, **options)
    return out, all(name.startswith("deconvolution") for name in names)


def random_convolution(rng, is_complex=False):
    def draw(*shape):
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)

    sides = [[(520, 900)], [(24, 34), (24, 34)], [(2, 4), (300, 400)], [(9, 11)] * 3]
    shape = [int(rng.integers(*side)) for side in sides[rng.choice(4, p=[0.6, 0.2, 0.1, 0.1])]]
    kernel = draw(*(rng.integers(1, max(n // 5, 2) + 1) for n in shape))
    if len(shape) == 1:
        decay, kind = rng.uniform(0.5, 0.95) ** np.arange(rng.choice([60, *shape])), rng.integers(4)
        kernel = [kernel, decay * draw(1), decay * draw(len(decay)), traces.ricker() * draw(1)][
            kind
        ]
    mode = rng.choice(MODES[:2] + MODES[3:] if len(kernel) == shape[0] else MODES)
    shifted = mode in ("same", "circular") and rng.random() < 0.6
    offset = [int(rng.integers(min(taps, 60))) for taps in kernel.shape] if shifted else None
    return Convolution(shape, kernel * 10 ** rng.uniform(-3, 3), mode, offset=offset), draw


@pytest.mark.parametrize("seed", range(1, 17))
def test_the_windows_are_pieces_of_the_matrix(seed):
    rng = np.random.default_rng(seed)
    convolution, draw = random_convolution(rng, is_complex=seed % 3 == 0)
    (m, n), matrix = convolution.shape, convolution.to_dense()
    A = HStack([Diagonal(draw(m)) @ convolution, Identity(m)]) if seed % 2 else convolution
    tiling = Tiling.of(A, Structure(A.shape[1]))
    x, y = (torch.as_tensor(draw(2, length)) for length in A.shape[::-1])
    assert_close(Blockwise(tiling, y)(x), A(x))
    assert_close(Blockwise(tiling, y).adjoint(y), A.adjoint(y))
    cores, response = torch.zeros(A.shape[1]), convolution._response(y.dtype, y.device)
    for group in tiling.groups(y.device):
        assert len(group.rows.unique()) == group.rows.numel()
        atoms = tiling.atoms(group, response)
        for rows, columns in zip(group.rows, group.columns[:, : len(atoms)], strict=True):
            assert_close(atoms.mT, matrix[rows][:, columns])
        cores[group.columns[group.core]] += 1
    seen = matrix.norm(dim=0) > 0.01 * matrix.norm(dim=0).max()
    assert (cores[:n][seen] == 1).all()


def check_random_call(seed):
    rng = np.random.default_rng(seed)
    is_complex, single = rng.random(2) < [0.2, 0.4]
    A, draw = random_convolution(rng, is_complex)
    (m, n), count, matrix = A.shape, rng.choice([1, 3]), A.to_dense().numpy()
    nonneg = not is_complex and rng.random() < 0.3
    x = draw(count, n) * (rng.random((count, n)) < rng.choice([0.003, 0.03]))
    y = (abs(x) if nonneg else x) @ matrix.T
    sigma = rng.choice([0, 0.003, 0.1]) * abs(matrix).max()
    options = {"nonneg": bool(nonneg), "quick": bool(rng.random() < 0.2)}
    root = np.ones((count, m))
    if rng.random() < 0.25:
        options["weights"] = 10 ** rng.uniform(-1, 1, (rng.choice([1, count]), m))
        root *= options["weights"] ** 0.5
    y = y + sigma * draw(count, m) / 2 ** (is_complex / 2) / root
    if rng.random() < 0.3:
        options["mask"] = (rng.random((count, m)) < 0.9) & (abs(np.arange(m) - m // 3) > 20)
        root *= options["mask"]
    if rng.random() < 0.4:
        options["k"] = int(rng.integers(1, 40))
    if rng.random() < 0.3:
        options["noise"] = sigma
    if single:
        y = y.astype(np.complex64 if is_complex else np.float32)
        A.kernel = A.kernel.to(torch.from_numpy(y).dtype)
    out, by_windows = stages_of(A, y, **options)
    assert by_windows and out.x.numpy().dtype == y.dtype
    assert (out.support.sum(-1) <= options.get("k", n)).all()
    assert ((out.error >= 0) & (out.error <= 1)).all() and not (nonneg and (out.x < 0).any())
    for found, norm, target, scale in zip(out.x.numpy(), out.residual_norm, y, root, strict=True):
        columns, target = scale[:, None] * matrix[:, found != 0], scale * target
        lengths = np.linalg.norm(columns, axis=0)
        best = columns / lengths @ np.linalg.lstsq(columns / lengths, target, rcond=None)[0]
        fitted, size = columns @ found[found != 0], np.linalg.norm(target)
        assert np.linalg.norm(fitted - best) <= (1e-4 if single else 1e-10) * size
        assert abs(np.linalg.norm(target - fitted) - float(norm)) <= 1e-5 * size


@pytest.mark.parametrize("seed", [*range(1, 8), 72])
def test_random_calls_give_least_squares(seed):
    check_random_call(seed)


@pytest.mark.bulk
@pytest.mark.parametrize("seed", range(8, 200))
def test_more_random_calls(seed):
    check_random_call(seed)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("given", ["nothing", "k", "noise"])
def test_a_trace_without_noise_comes_back_exactly(mode, given):
    _, x, _ = traces.seismic(np.random.default_rng(0), 2000)
    x, A = x.double(), Convolution(2000, traces.ricker(), mode)
    x[:20] = x[-20:] = 0
    options = {"nothing": {}, "k": {"k": int(x.count_nonzero()) + 5}, "noise": {"noise": 0}}
    out = recover(A, A(x), **options[given])
    assert torch.equal(out.support, x != 0) and out.status == Status.CONVERGED
    assert errors(out.x, x) < 1e-12 and out.error < 1e-10


@pytest.mark.parametrize("n", [50_000, pytest.param(10**6, marks=pytest.mark.bulk)])
def test_poisson_spikes(n):
    A, x, y = traces.calcium(np.random.default_rng(0), n)
    out, by_windows = stages_of(A, y, nonneg=True)
    assert by_windows and np.corrcoef(out.x, x)[0, 1] > (0.85 if n < 10**6 else 0.875)
    # Neighbours that were left merged would make it 0.96.
    assert 0.975 < out.support.sum() / x.count_nonzero() < 1.04
    assert out.error > 0.3 and 0.27 < out.noise < 0.34


def test_spots_in_an_image():
    A, x, y = traces.spots(np.random.default_rng(0), 64)
    out, by_windows = stages_of(A, y)
    assert by_windows and (out.support != (x != 0)).sum() <= 0.2 * x.count_nonzero()


def test_so_many_spikes_that_none_is_significant_at_first():
    rng = np.random.default_rng(0)
    x = torch.as_tensor(rng.choice([-1.0, 0, 1], 3000, p=[0.06, 0.88, 0.06]))
    A = Convolution(3000, [1, 0.5, -0.3])
    assert errors(recover(A, A(x) + 0.01 * torch.as_tensor(rng.standard_normal(3000))).x, x) < 0.03


@pytest.mark.parametrize("share", [0.1, 1, 2])
def test_k_is_met_with_the_strongest_entries(share):
    A, x, y = traces.seismic(np.random.default_rng(0), 4000)
    k = int(share * x.count_nonzero())
    out = recover(A, y, k)
    strongest = x * (x.abs() >= x.abs().topk(k).values[-1])
    assert out.support.sum() == k and out.residual_norm < 1.02 * (y - A(strongest)).norm()


def test_a_given_noise_is_met_unless_only_noise_is_left():
    A, x, y = traces.calcium(np.random.default_rng(0), 4000)
    assert recover(A, y, noise=0.5).status == recover(A, y, noise=0.31).status == Status.CONVERGED
    out = recover(A, y, noise=0.25)
    assert out.status == Status.SETTLED and out.support.sum() < 2 * x.count_nonzero()


def test_failures_are_flagged_and_successes_trusted():
    rng, silent, trusted = np.random.default_rng(0), [], []
    for noise in (0.026, 0.06, 0.12):
        A, x, y = zip(*(traces.seismic(rng, 600, noise) for _ in range(60)), strict=True)
        out = recover(A[0], torch.stack(y))
        true = errors(out.x, torch.stack(x))
        silent.append((out.error < 0.1) & (true > 0.3))
        trusted.append(out.error[true < 0.05] < 0.1)
    assert torch.cat(silent).double().mean() <= 0.05 and torch.cat(trusted).double().mean() > 0.8


def test_failures_are_flagged_where_spikes_are_close():
    rng, A = np.random.default_rng(0), Convolution(600, np.exp(-(np.arange(-20, 21) ** 2) / 32))
    x = torch.as_tensor((rng.random((60, 600)) < 0.03) * rng.uniform(0.5, 1.5, (60, 600)))
    x *= torch.as_tensor(rng.choice([-1, 1], x.shape))
    out = recover(A, A(x) + 0.004 * torch.as_tensor(rng.standard_normal(x.shape)))
    true = errors(out.x, x)
    assert ((out.error < 0.1) & (true > 0.3)).sum() <= 5 and (true < 0.1).sum() >= 30


def test_each_sample_is_solved_as_if_alone():
    rng = np.random.default_rng(0)
    A, _, y = zip(*(traces.seismic(rng, 700, noise) for noise in (0, 0.02, 0.05)), strict=True)
    y = torch.stack([*y, 0 * y[0], torch.nan * y[0]]).double()
    with pytest.warns(RuntimeWarning):
        out = recover(A[0], y)
    assert out.status[-1] == Status.INVALID_INPUT and not out.support[-2].any()
    for row in range(1, 3):
        assert_close(out.x[row], recover(A[0], y[row]).x)


def test_pure_noise_has_almost_no_spikes():
    out = recover(Convolution(5000, traces.ricker()), np.random.default_rng(0).normal(size=5000))
    assert out.support.sum() <= 4 and out.error > 0.3


@pytest.mark.parametrize("make", [traces.calcium, traces.seismic])
def test_gaps_give_no_spurious_entries(make):
    A, x, y = make(np.random.default_rng(0), 6000)
    out = recover(A, y, mask=torch.arange(6000) % 300 < 200)
    assert out.x.abs().max() < 4 * x.max()


def test_a_spike_at_a_missing_sample_could_be_the_next_one():
    A, x = Convolution(600, 0.9 ** np.arange(600), offset=0), torch.zeros(600).double()
    x[[100, 300]] = 1
    out = recover(A, A(x), mask=torch.arange(600) != 300)
    assert out.support.nonzero().flatten().tolist() == [100, 301] and out.error > 0.3


def test_outliers_are_left_out():
    rng = np.random.default_rng(0)
    A, x, y = traces.seismic(rng, 2500, 0.01)
    y[rng.choice(2500, 50)] += 5
    out, by_windows = stages_of(A, y, robust=True)
    assert by_windows and errors(out.x, x) < 0.1


def test_gradients_are_those_of_least_squares_on_the_support():
    A, _, y = traces.seismic(np.random.default_rng(0), 600)
    kernel, y = A.kernel.double().requires_grad_(), y.double().requires_grad_()
    A = Convolution(600, kernel)
    out = recover(A, y)
    values = torch.linalg.lstsq(A.to_dense()[:, out.support], y[:, None]).solution
    found, expected = (torch.autograd.grad(v.square().sum(), (kernel, y)) for v in (out.x, values))
    assert_close(found, expected)


def test_pytorch_finds_the_same(monkeypatch):
    A, x, _ = traces.seismic(np.random.default_rng(0), 520)
    y = A(x * (torch.arange(520) < 100)) + 0.01 * torch.randn(520, generator=torch.manual_seed(0))
    options = {"mask": torch.arange(520) != 5, "quick": True}
    compiled = recover(A, y.double(), **options)
    monkeypatch.setattr(exchanges._kernels, "offer", lambda *_: None)
    out = recover(A, y.double(), **options)
    assert_close((out.x, out.error), (compiled.x, compiled.error))


def test_ctrl_c_is_handled_within_a_sweep():
    A, _, y = traces.calcium(np.random.default_rng(0), 2000)

    def watcher(step, share):
        if step.endswith("sweep 2") and share > 0:
            raise KeyboardInterrupt

    with watched(watcher), pytest.raises(KeyboardInterrupt):
        recover(A, y)


def test_unsupported_problems_are_left_to_the_other_stages():
    rng, plain = np.random.default_rng(0), Structure(600)
    A, x = Convolution(600, traces.ricker()), torch.zeros(2, 600, dtype=torch.float64)
    x[:, [100, 300]] = torch.as_tensor(1 + rng.random((2, 2)))
    out, by_windows = stages_of(A, A(x), 2, joint=True)
    assert not by_windows and (errors(out.x, x) < 1e-9).all()
    others = [
        Convolution(500, traces.ricker()),
        Convolution(600, rng.standard_normal(600), "circular"),
        Convolution(600, np.zeros(3)),
        Dense(torch.ones(2, 600)) @ A,
        HStack([A, A]),
    ]
    assert Tiling.of(A, plain) and not any(Tiling.of(other, plain) for other in others)
