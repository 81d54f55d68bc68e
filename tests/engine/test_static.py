"""`net.static()` against the layers, and as one graph."""

import copy
import io
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from dtam_torch import Denoiser, DTAMLayer, DTAMNet, Status, means
from dtam_torch.core import loops
from dtam_torch.operators import DCT, Subsample
from dtam_torch.scores import ConvScore
from tests import paper
from tests.devices import TF32, LikeMPS
from tests.problems import gaussian, relative_error
from tests.runtimes import exported, onnx_runtime

SAVED = Path(__file__).parents[1] / "network/saved"
# Many networks here are too shallow on purpose: they never have more than `k` candidates.
pytestmark = pytest.mark.filterwarnings("ignore:with depth=")


def case(name, dtype=torch.float64):
    """A network that never has more than `k` candidates, so that no QP tells the two apart."""
    torch.manual_seed(0)
    A, _, y = gaussian(20, 40, 3, 6, 0.05, dtype=dtype.to_complex() if name == "complex" else dtype)
    A, mask = A * torch.linspace(0.1, 10, 40), None
    options = {
        "tol": {"tol": 0.5},
        "min_change": {"min_change": 0.3},
        "last": {"early_stop": False},
        "score": {"score": ConvScore(4)},
        "mean": {"mean": means.Norm(3, theta=range(12, 0, -1)), "depth": 1, "gamma": 0.9},
        "learned": {"learnable": True},
        "ridge": {"ridge": 0.3, "tol": 0.5},
        "nonneg": {"nonneg": True, "gamma": 0.008},
        "matrices": {"ridge": 0.05, "nonneg": True, "gamma": 0.008},
    }.get(name, {})
    if name in ("mask", "complex"):
        mask = torch.rand(6, 20) > 0.2
        y = y.masked_fill(~mask, torch.nan)
    if name == "operator":
        A = Subsample(40, torch.randperm(40)[:20]) @ DCT(40)
    if name == "matrices":
        A, y = torch.stack([A, A.flip(1), A.roll(1, 0)]), y.view(2, 3, 20)
    net = DTAMNet(A, 12, **{"depth": 4, "gamma": 0.2, "backend": "torch"} | options)
    if name == "learned":
        net.layers[1].beta_logit.data.fill_(2)
        net.layers[2].gamma_logit.data.fill_(-4)
    return net, y, mask


OPTIONS = ["plain", "tol", "min_change", "last", "score", "mean", "learned", "ridge", "nonneg"]


@pytest.mark.parametrize("name", [*OPTIONS, "mask", "complex", "operator", "matrices"])
def test_it_gives_the_layers_result_and_runs_on_the_meta_device(name):
    net, y, mask = case(name)
    fixed = net.static()
    assert_close(vars(fixed.solve(y, mask)), vars(net.solve(y, mask=mask)))
    if name in ("score", "complex", "matrices"):
        blind = fixed.to("meta").solve(y.to("meta"), None if mask is None else mask.to("meta"))
        assert blind.x.is_meta and blind.x.shape == (*y.shape[:-1], 40)


@pytest.mark.parametrize(
    ("ridge", "nonneg", "gamma"), [(0, False, 0.2), (0.3, False, 0.2), (0.05, True, 0.008)]
)
def test_its_iterates_are_the_transcriptions_until_a_qp_is_solved(ridge, nonneg, gamma):
    A, _, y = gaussian(20, 40, 6, batch=8, noise=0.3)
    A = (A + 0.3 * A[:, :1]) * torch.logspace(-2, 2, 40, dtype=A.dtype)
    options = {"gamma": gamma, "ridge": ridge, "nonneg": nonneg, "early_stop": False}
    iterates = [DTAMNet(A, 12, depth=depth, **options).static()(y) for depth in range(1, 5)]
    for sample, found in zip(y, torch.stack(iterates, 1), strict=True):
        matrix, target = paper.augmented(A.numpy(), sample.numpy(), ridge)
        norms = (matrix**2).sum(0) ** 0.5
        expected, qps = paper.dtam(matrix / norms, target, 12, 4, gamma, nonneg=nonneg)
        assert qps == 0
        assert_close(found, torch.from_numpy(expected / norms))


@pytest.mark.parametrize(
    ("m", "k", "gamma", "depth"), [(40, 10, 0.1, 14), (40, 12, 0.5, 7), (16, 4, 0.1, 10)]
)
def test_the_recovery_rate_near_the_transition(m, k, gamma, depth):
    A, x, y = gaussian(m, 100, k, batch=500, dtype=torch.float32)
    net = DTAMNet(A, k, gamma=gamma, depth=depth, backend="torch")
    exact, fixed = ((relative_error(f(y), x) < 1e-3).float().mean() for f in (net, net.static()))
    assert 0.3 < exact < 0.97
    assert abs(fixed - exact) < 0.03


def test_it_returns_its_best_iterate_and_not_its_last():
    A, _, y = gaussian(16, 60, 8, batch=300, noise=0.5)

    def residual(depth, early_stop):
        net = DTAMNet(A, 8, depth=depth, gamma=1, beta=0.9, early_stop=early_stop)
        return (y - net.static()(y) @ A.T).norm(dim=-1)

    every = torch.stack([residual(depth, early_stop=False) for depth in range(1, 5)])
    assert (every[-1] > 1.01 * every.amin(0)).sum() > 10
    assert_close(residual(4, early_stop=True), every.amin(0))


def test_the_steps_for_onnx_give_the_same(monkeypatch):
    A, _, y = gaussian(40, 100, 12, batch=50, noise=0.05)
    fixed = DTAMNet(A, 12, gamma=0.5, depth=5).static()
    expected = fixed(y)
    monkeypatch.setattr(torch.onnx, "is_in_onnx_export", lambda: True)
    monkeypatch.setattr(torch.linalg, "cholesky_ex", None)
    assert_close(fixed(y), expected)
    with pytest.raises(ValueError, match="ONNX has no complex"):
        fixed(y + 0j)


def scheduled(m=40, **options):
    """Its layers propose 4, 1, 3 and 2 columns at most, and the noise keeps them all at work."""
    A, _, y = gaussian(m, 50, 4, batch=24, noise=0.2, dtype=torch.float32)
    net = DTAMNet(A, 4, depth=4, **options)
    for index, (gamma, beta) in enumerate([(1, 0.5), (0.1, 0.1), (0.7, 0.8), (0.4, 0.3)]):
        net.layers[index] = DTAMLayer(gamma, beta, options.get("mean"), score=options.get("score"))
    y[0], y[1, 0] = 0, torch.nan
    return net.static(), y


class Flat(nn.Module):
    """The whole of a sparse result, as one tensor."""

    def __init__(self, fixed):
        super().__init__()
        self.fixed = fixed

    def forward(self, y, mask=None):
        out = self.fixed.solve(y, mask, sparse=True)
        rest = (out.residual_norm, out.iterations.to(y.dtype), out.status.to(y.dtype))
        return torch.cat([out.indices.to(y.dtype), out.values, torch.stack(rest, -1)], -1)


@pytest.mark.parametrize("options", [{}, {"ridge": 0.1, "nonneg": True}])
def test_onnx_runtime_takes_any_batch(options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    A, _, y = gaussian(12, 20, 3, batch=24, noise=0.1, dtype=torch.float32)
    y[0], y[1, 0] = 0, torch.nan
    fixed = DTAMNet(A, 3, depth=3, gamma=0.9, **options).static()
    run = onnx_runtime(fixed, y[2:5])
    for batch in (y, y[:1], y[-1:]):
        assert_close(run(batch), fixed(batch), equal_nan=True)


def test_an_exported_file_is_one_loop_that_needs_only_torch_and_takes_any_batch(tmp_path):
    fixed, y = scheduled()
    flat = Flat(fixed)
    program = torch.export.export(flat, (y[:3],), dynamic_shapes=[{0: torch.export.Dim("batch")}])
    if torch.__version__ >= "2.14":
        graphs = [part.graph for part in program.graph_module.modules()]
        # One fit in the loop, and the final one.
        assert sum("cholesky" in str(node.target) for one in graphs for node in one.nodes) == 2
    torch.export.save(program, tmp_path / "net.pt2")
    torch.save((y, flat(y)), tmp_path / "case.pt")
    script = (
        "import sys, torch; sys.modules['dtam_torch'] = None; y, x = torch.load('case.pt');"
        "torch.testing.assert_close(torch.export.load('net.pt2').module()(y), x, equal_nan=True)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_a_mean_with_weights_can_be_saved_inside_a_loop(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mean, z = means.Norm(3, theta=[3, 2, 1]), torch.rand(4, 3)

    class Looped(nn.Module):
        def forward(self, z):
            count = loops.as_count(2, z.device)
            return loops.repeat(lambda _, z: (mean.partial_means(z),), (z,), count)[0]

    assert_close(exported(Looped(), z).module()(z), Looped()(z))


@pytest.mark.bulk
@pytest.mark.parametrize("way", ["torch.export", "ONNX", "Inductor"])
def test_all_options_together(way, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mean = means.Norm(3, theta=[4, 3, 2, 1])
    fixed, y = scheduled(mean=mean, ridge=0.1, nonneg=True, tol=0.3, min_change=0.01)
    fixed.A = torch.stack([fixed.A, fixed.A.flip(1)])
    flat, y = Flat(fixed), y.view(12, 2, 40)
    mask = torch.rand(y.shape, generator=torch.Generator().manual_seed(0)) > 0.1
    example = y[:3].clone(), mask[:3].clone()
    if way == "Inductor":
        run = torch.compile(flat, fullgraph=True)
    else:
        run = onnx_runtime(flat, *example) if way == "ONNX" else exported(flat, *example).module()
    assert_close(run(y, mask), flat(y, mask), equal_nan=True)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("model", ["network", "denoiser"])
def test_tracing_points_to_torch_export(model):
    fixed, *example = smallest()
    if model == "denoiser":
        fixed, example = Denoiser().static(), (torch.rand(1, 1, 16, 16), torch.ones(1))
    with pytest.raises(RuntimeError, match=r"use torch\.export"):
        torch.jit.trace(fixed, tuple(example))
    with pytest.raises(RuntimeError, match=r"use torch\.export"):
        torch.onnx.export(fixed, tuple(example), io.BytesIO(), dynamo=False)


@pytest.mark.parametrize(
    ("k", "options", "too_shallow"),
    [
        (32, {"depth": 12}, True),
        (32, {"depth": 24}, False),
        (32, {"depth": 12, "gamma": 0.3}, False),
        (32, {"depth": 12, "nonneg": True}, False),
        (32, {"depth": 12, "gamma": 0.3, "mean": means.Norm(2)}, True),
        (8, {"depth": 6}, True),
        (8, {"depth": 12}, False),
    ],
)
def test_it_warns_of_a_depth_that_recovers_nothing(k, options, too_shallow):
    A, x, _ = gaussian(8 * k, 16 * k, k, batch=12, dtype=torch.float32)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fixed = DTAMNet(A, k, **options).static()
    said = [(one.filename, "gamma or depth" in str(one.message)) for one in caught]
    assert said == [(__file__, True)] * too_shallow
    x = x.abs() if "nonneg" in options else x
    recovered = (relative_error(fixed(x @ A.T), x) < 1e-3).float().mean()
    assert recovered < 0.2 if too_shallow else recovered > 0.8


@pytest.mark.parametrize("name", ["plain", "complex", "matrices"])
def test_a_sparse_result_holds_the_dense_one(name):
    net, y, mask = case(name)
    y.view(6, 20)[0], y.view(6, 20)[1] = 0, torch.inf
    dense, sparse = net.static().solve(y, mask), net.static().solve(y, mask, sparse=True)
    assert sparse.indices.shape == (*y.shape[:-1], 12)
    assert (sparse.indices.diff() > 0).all() and (sparse.indices >= 0).all()
    assert sparse.values.view(6, 12)[1].isnan().all()
    assert_close(sparse.to_dense(), dense.x, equal_nan=True)
    for field in ("residual_norm", "iterations", "status"):
        assert_close(getattr(sparse, field), getattr(dense, field), equal_nan=True)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("options", [{"ridge": 0.2}, {"nonneg": True}])
def test_with_an_option_it_fits_as_well_as_the_layers(options, masked):
    A, x, _ = gaussian(40, 100, 12, batch=200)
    y = x.abs() @ A.T + 0.1 * gaussian(40, 100, 12, batch=200, seed=1)[2]
    mask = torch.arange(40) != torch.arange(200)[:, None] % 40 if masked else None
    net = DTAMNet(A, 12, gamma=0.3, depth=8, **options)
    exact, fixed = net.solve(y, mask=mask), net.static().solve(y, mask)
    assert abs(fixed.residual_norm.mean() / exact.residual_norm.mean() - 1) < 0.05
    same = (fixed.support == exact.support).all(-1)
    assert same.float().mean() > 0.5
    assert_close(fixed.x[same], exact.x[same])


@pytest.mark.parametrize("onnx", [False, True])
def test_a_nonneg_fit_that_takes_many_drops_is_least_squares(onnx, monkeypatch):
    monkeypatch.setattr(torch.onnx, "is_in_onnx_export", lambda: onnx)
    A, _, y = gaussian(30, 40, 30, batch=400)
    A, y = A + A[:, :1], y + 8 * A[:, 0]
    net = DTAMNet(A, 30, gamma=1, depth=1, nonneg=True)
    x = net.static()(y)
    assert (x >= 0).all()
    assert ((y - x @ A.T) @ A)[x > 0].abs().max() < 1e-9


class Sizes(TorchDispatchMode):
    """Notes the most entries that an operation has allocated."""

    largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            entries = result.untyped_storage().nbytes() // result.element_size()
            self.largest = max(self.largest, entries)
        return result


@pytest.mark.parametrize("part", [1, 2 * 30 * 100, 2**20])
@pytest.mark.parametrize("heads_first", [True, False])
def test_a_group_shares_its_matrix(heads_first, part, monkeypatch):
    monkeypatch.setattr("dtam_torch.engine.static._PART_ENTRIES", part)
    A, _, y = zip(*(gaussian(20, 100, 3, 30, 0.1, seed) for seed in range(3)), strict=True)
    mask = None if heads_first else torch.arange(20) > 0
    each = [DTAMNet(one, 3, gamma=0.5, depth=3).static() for one in A]
    expected = [fixed(own, mask) for fixed, own in zip(each, y, strict=True)]
    axis, stack = (0, torch.stack(A)[:, None]) if heads_first else (1, torch.stack(A))
    fixed, y = DTAMNet(stack, 3, gamma=0.5, depth=3).static(), torch.stack(y, axis)
    with Sizes() as sizes:
        found = fixed(y, mask)
    assert_close(found, torch.stack(expected, axis))
    assert sizes.largest < 30 * 20 * 100  # A copy for each sample of one group.
    assert fixed(y.narrow(1 - axis, 0, 0), mask).shape.numel() == 0


@pytest.mark.parametrize(
    ("dtype", "onnx"), [(torch.float32, False), (torch.float32, True), (torch.complex128, False)]
)
def test_dependent_columns_and_a_zero_y(dtype, onnx, monkeypatch):
    monkeypatch.setattr(torch.onnx, "is_in_onnx_export", lambda: onnx)
    A, _, y = gaussian(8, 5, 2, batch=6, dtype=dtype)
    A = torch.cat([A, A, A[:, :1] - A[:, 1:2], 0 * A[:, :1]], dim=1)
    y[0], y[1], y[2] = 0, torch.arange(8), 1e-30 * y[2]
    mask = torch.ones(6, 8, dtype=torch.bool).index_fill(0, torch.tensor(3), False)
    out = DTAMNet(A, 7, gamma=1, depth=3, early_stop=False).static().solve(y, mask)
    assert not out.x[0].any() and not out.x[3].any()
    assert (out.support.sum(-1) <= 5).all()
    for row in (1, 2, 4, 5):
        used = out.support[row]
        expected = torch.linalg.pinv(A[:, used]) @ y[row]
        assert used.sum() >= 2
        assert_close(out.x[row, used], expected, rtol=0, atol=1e-4 * y[row].abs().max())


def test_a_sample_with_nan_spoils_no_other():
    net, y, _ = case("plain")
    fixed, broken = net.static(), y.clone()
    broken[0, 0] = torch.nan
    out = fixed.solve(broken)
    assert out.status[0] == Status.INVALID_INPUT and out.x[0].isnan().all()
    assert_close(out.x[1:], fixed(y[1:]))
    assert fixed(y[:0]).shape == (0, 40)
    assert DTAMNet(net.A[None][:0], 2, depth=2).static()(y[:0]).shape == (0, 40)


@pytest.mark.usefixtures("matmul_precision")
@pytest.mark.parametrize("setting", [TF32, LikeMPS, lambda: torch.autocast("cpu")])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_it_converges_to_round_off_under(setting, dtype):
    A, x, y = gaussian(32, 64, 4, batch=32, dtype=dtype)
    mask = torch.arange(32) > 1 if dtype.is_complex else None
    fixed = DTAMNet(A, 4, depth=9).static()
    converged = fixed.solve(y, mask).status == Status.CONVERGED
    torch.set_float32_matmul_precision("high")
    with setting():
        out = fixed.solve(y, mask)
    assert converged.sum() > 24
    assert (out.status[converged] == Status.CONVERGED).all()
    assert_close(out.x[converged], x[converged])


@pytest.mark.parametrize("name", ["mask", "ridge", "nonneg"])
def test_the_derivatives_in_y_are_the_layers(name):
    net, y, mask = case(name)
    mask = [None] if mask is None else mask
    expected = torch.autograd.functional.jacobian(lambda y: net(y, mask=mask[0]), y[0])
    fixed = net.static()
    assert_close(torch.autograd.functional.jacobian(lambda y: fixed(y, mask[0]), y[0]), expected)
    assert_close(torch.func.jacfwd(fixed)(y[0], mask[0]), expected)


def test_it_is_a_frozen_copy_that_can_be_saved():
    net, y, _ = case("score")
    fixed = net.static()
    expected = fixed(y)
    net.A.zero_()
    assert all(p.requires_grad for p in net.parameters())
    assert not any(p.requires_grad for p in fixed.parameters())
    assert len(list(fixed.parameters())) == len(list(net.parameters()))
    for twin in (fixed, copy.deepcopy(fixed), pickle.loads(pickle.dumps(fixed))):
        assert_close(twin(y), expected)


@pytest.mark.parametrize("options", [{}, {"ridge": 0.2}, {"nonneg": True}])
def test_its_state_dict_holds_all_that_was_learned(options):
    A, _, y = gaussian(40, 60, 6, batch=20, noise=0.1)
    fixed = DTAMNet(A, 6, depth=4, gamma=0.8, beta=0.1, **options).static()
    blank = DTAMNet(torch.ones_like(A), 6, depth=4).static()
    blank.load_state_dict(fixed.state_dict())
    assert torch.equal(blank(y), fixed(y))
    assert torch.equal(pickle.loads(pickle.dumps(fixed))(y), fixed(y))
    with pytest.raises(RuntimeError, match="saved depth is 4, and this one is 2"):
        DTAMNet(A, 6, depth=2).static().load_state_dict(fixed.state_dict())


def test_a_state_dict_of_another_k_warns():
    saved, fixed = (DTAMNet(torch.eye(12), k, depth=2, gamma=1).static() for k in (10, 5))
    with pytest.warns(UserWarning, match="saved with k=10"):
        fixed.load_state_dict(saved.state_dict())


def test_what_the_first_release_saved_still_opens():
    saved = torch.load(SAVED / "static_v1.pt", weights_only=False)
    net = DTAMNet(torch.ones(12, 24), 3, depth=3, gamma=0.9, beta=0.2, score=ConvScore(2))
    fixed = net.static()
    with pytest.warns(UserWarning, match="saved no β or γ"):
        fixed.load_state_dict(saved["state_dict"])
    for module in (fixed, saved["module"]):
        assert_close(module(saved["y"]), saved["x"])


def test_what_the_second_release_saved_still_opens():
    saved = torch.load(SAVED / "static_v2.pt", weights_only=False)
    options = {"tol": 0.5, "min_change": 0.01, "mean": means.Norm(3), "nonneg": True}
    fixed = DTAMNet(torch.ones(24, 32), 4, depth=4, **options).static()
    fixed.load_state_dict(saved["state_dict"])
    for module in (fixed, saved["module"]):
        out = module.solve(saved["y"])
        assert_close((out.x, out.iterations), (saved["x"], saved["iterations"]))


def smallest(m=40):
    """Its second layer compresses: by the QP if `m` is so small that the columns are alike."""
    A, _, y = gaussian(m, 10, 2, batch=4, dtype=torch.float32)
    return DTAMNet(A, 1, depth=2).static(), y


@pytest.mark.parametrize("name", ["qp", "mask", "score", "matrices"])
def test_vmap(name):
    if name == "qp":
        fixed, *arguments = smallest(3)
    else:
        net, y, mask = case(name)
        fixed, arguments = net.static(), [y] if mask is None else [y, mask]
    with warnings.catch_warnings(action="error"):  # A slow fallback warns.
        assert_close(torch.vmap(fixed)(*arguments), fixed(*arguments))


def test_the_qp_runs_on_the_meta_device():
    fixed, y = smallest(3)
    assert fixed.to("meta")(y.to("meta")).shape == (4, 10)


@pytest.mark.parametrize("looped", [False, True] if loops._EXPORTS_LOOPS else [False])
def test_it_compiles_to_one_graph(looped, monkeypatch):
    monkeypatch.setattr("dtam_torch.core.loops._EXPORTS_LOOPS", looped)
    fixed, y = smallest()
    assert_close(torch.compile(fixed, fullgraph=True, backend="eager")(y), fixed(y))


@pytest.mark.bulk
def test_networks_with_other_numbers_compile_in_one_process():
    A, _, y = gaussian(40, 10, 2, batch=4, noise=0.1, dtype=torch.float32)
    for number in (0.9, 0.7):
        options = {"tol": number / 10, "min_change": number / 10, "mean": means.LogSumExp(number)}
        for more in ({}, options | {"ridge": number}):
            fixed = DTAMNet(A, 2, depth=2, gamma=number, beta=number / 2, **more).static()
            assert_close(torch.compile(fixed, fullgraph=True, backend="aot_eager")(y), fixed(y))


def test_what_it_cannot_serve_is_refused():
    net, y, _ = case("plain")
    with pytest.raises(TypeError, match="tensor, not ndarray"):
        net.static()(y.numpy())
    with pytest.raises(TypeError, match=r"bool, not torch\.float64"):
        net.static()(y, torch.ones_like(y))
    with pytest.raises(ValueError, match="last axis of y"):
        net.static()(y.T)
    with pytest.raises(ValueError, match="to_dense"):
        DTAMNet(DCT(2**14), 4).static()
    with pytest.raises(ValueError, match="nonneg=True needs real data"):
        case("nonneg")[0].static()(y + 0j)
    hooked = DTAMLayer()
    hooked.register_forward_hook(print)
    for layer in (hooked, type("Own", (DTAMLayer,), {})(), nn.Identity()):
        net.layers[1] = layer
        with pytest.raises(ValueError, match="cannot run a subclass"):
            net.static()
