import itertools

import pytest
import torch
from torch import nn
from torch.autograd import grad
from torch.testing import assert_close

from dtam_torch import DTAMNet
from dtam_torch.engine import exchange_gradient, plan
from dtam_torch.operators import DCT, Dense, Subsample
from tests.problems import gaussian

K, TEMPERATURE = 3, 0.2


def problem(dtype=torch.float64, batch=3):
    A, _, y = gaussian(7, 10, K, batch=batch, noise=0.2, dtype=dtype)
    return (A * torch.linspace(0.5, 2, 10)).requires_grad_(), y.requires_grad_()


def network(A, **options):
    defaults = {"depth": 5, "gamma": 0.6, "backend": "torch", "temperature": TEMPERATURE}
    return DTAMNet(A, K, **{**defaults, **options})


def gradients(x, inputs):
    upstream = torch.randn(x.shape, dtype=x.dtype, generator=torch.Generator().manual_seed(0))
    return grad(x, inputs, upstream)


def weighted_mean(A, y, x, ridge=0.0, nonneg=False, candidates=None):
    """The manual's formula for one sample, with a least-squares solve for every support."""
    n, held = A.shape[1], x.nonzero()[:, 0].tolist()
    system = torch.cat([A, ridge**0.5 * torch.diag(A.norm(dim=0))])
    target = torch.cat([y, y.new_zeros(n)])

    def fit(support):
        values = torch.linalg.pinv(system[:, support]) @ target
        misfit = (target - system[:, support] @ values).abs().square().sum()
        return torch.zeros_like(x).index_put((torch.tensor(support),), values), misfit

    exchanges = []
    for leaving, entering in itertools.product(held, set(range(n)) - set(held)):
        estimate, misfit = fit([entering if j == leaving else j for j in held])
        if not nonneg or estimate[entering] > 0:
            exchanges.append((entering, estimate, misfit))
    best = list(dict.fromkeys(one[0] for one in sorted(exchanges, key=lambda one: one[2].item())))
    fits = [fit(held), *(one[1:] for one in exchanges if one[0] in best[:candidates])]
    estimates, misfits = map(torch.stack, zip(*fits, strict=True))
    weights = (-misfits / (TEMPERATURE * y.norm() ** 2 / K)).softmax(0)
    return weights.to(x.dtype) @ estimates


def assert_is_the_formula(x, A, y, mask=None, **options):
    rows = torch.ones_like(y, dtype=torch.bool) if mask is None else mask
    each = zip(A.expand(len(y), -1, -1), y, x.detach(), rows, strict=True)
    means = [weighted_mean(own[kept], b[kept], found, **options) for own, b, found, kept in each]
    assert_close(gradients(x, (A, y)), gradients(torch.stack(means), (A, y)))


def test_the_value_is_unchanged_and_the_gradient_is_that_of_the_weighted_mean(backend):
    A, y = problem()
    x = network(A, backend=backend)(y)
    assert torch.equal(x, network(A, backend=backend, temperature=None)(y))
    assert_is_the_formula(x, A, y)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (torch.complex128, {}),
        (torch.complex128, {"ridge": 0.3}),
        (torch.float64, {"nonneg": True}),
        (torch.float64, {"nonneg": True, "ridge": 0.3}),
    ],
    ids=str,
)
@pytest.mark.parametrize("masked", [False, True])
def test_with_other_options_in_chunks_and_on_the_best_columns(dtype, options, masked, monkeypatch):
    monkeypatch.setattr(exchange_gradient, "CANDIDATES", 2)
    monkeypatch.setattr(plan, "CPU_CHUNK_BYTES", 5000)
    A, y = problem(dtype)
    mask = ~torch.eye(3, 7, dtype=torch.bool) if masked else None
    assert_is_the_formula(network(A, **options)(y, mask=mask), A, y, mask, candidates=2, **options)


def test_a_matrix_per_sample_and_a_support_with_spare_slots():
    A, y = problem()
    A = torch.stack([A, A.flip(1), A.flip(0)])
    x = network(A, gamma=0.1)(y, tol=y.detach().norm(dim=1) * torch.tensor([0.99, 0, 0]))
    assert x[0].count_nonzero() < K
    assert_is_the_formula(x, A, y)


def test_an_operator_and_every_unrolled_layer():
    A, y = problem()
    operator = Subsample(10, torch.tensor([0, 1, 2, 4, 5, 7, 8])) @ DCT(10)
    matrix = operator.to_dense(y.dtype)
    assert_close(gradients(network(operator)(y), y), gradients(network(matrix)(y), y))
    assert_is_the_formula(network(Dense(A.T).H)(y), A, y)
    for state in network(A, depth=2).unroll(y):
        assert_is_the_formula(state.x, A, y)


def test_the_gradient_follows_the_slope_of_the_mean_loss():
    """Over many samples the jumps of the loss average to a slope, which the exact gradient misses.

    Over seeds the exact gradient is 0.20 ± 0.02 of the slope, and this one 0.58 ± 0.08.
    """
    A, x, y = gaussian(24, 32, K, batch=5000, noise=0.6, dtype=torch.float32)
    noise, step = y - x @ A.T, 0.1

    def loss(overlap, temperature=None):
        # The columns come in pairs, which `overlap` draws together.
        tilted = A + overlap * A.flip(1)
        tilted = tilted / tilted.norm(dim=0)
        net = DTAMNet(tilted, K, gamma=1.0, depth=6, temperature=temperature, backend="compiled")
        return (net(x @ tilted.T + noise) - x).square().sum()

    overlap = torch.tensor(0.4, requires_grad=True)
    slope = (loss(0.4 + step) - loss(0.4 - step)) / (2 * step)
    exact, tempered = (grad(loss(overlap, value), overlap)[0] / slope for value in (None, 0.02))
    assert exact < min(0.35, tempered / 1.5)
    assert 0.3 < tempered < 1


def test_degenerate_samples_and_columns_do_not_affect_others():
    A, y = (part.detach().float() for part in problem(batch=8))
    A[:, 0], A[:, 1], A[:, 2] = 0, A[:, 3], A[:, 4] + 1e-3 * A[:, 5]
    y[0], y[1, 0], y[2] = 0, torch.nan, A[:, 3]
    inputs = A.requires_grad_(), y.requires_grad_()
    with pytest.warns(RuntimeWarning, match="NaN"):
        x = network(A)(y)
    found = grad(x, inputs, x.detach())
    rest = network(A)(y[2:])
    assert_close(found, grad(rest, inputs, rest.detach()), rtol=1e-3, atol=1e-3)
    assert not grad(network(A)(y[:0]).sum(), A)[0].any()


def test_an_ill_conditioned_support_keeps_its_exact_gradient():
    A = torch.tensor([[1.0, 1.0, 0.0], [0.0, 1e-4, 0.0], [1.0, 1.0, 0.0], [0.0, 0.0, 1.0]])
    y = torch.tensor([1.0, 1.0, 0.5, 0.0], requires_grad=True)
    exact, tempered = (DTAMNet(A, 2, backend="torch", temperature=t)(y) for t in (None, 0.5))
    assert exact[:2].all()
    assert_close(gradients(tempered, y), gradients(exact, y))


def test_scale_and_autocast_do_not_matter():
    A, y = problem(torch.float32)
    with torch.autocast("cpu"):
        scaled = network(A * 2.0**-80)(y * 2.0**-80)
    assert_close(gradients(scaled, (A, y)), gradients(network(A)(y), (A, y)))


def test_torch_func_and_learned_layers():
    A, y = problem()
    fixed, learned = network(A.detach()), network(A, learnable=True)
    jacobian = torch.autograd.functional.jacobian(fixed, y)
    assert_close(torch.func.jacrev(fixed)(y.detach()), jacobian)
    assert_is_the_formula(learned(y), A, y)
    plain = network(A, learnable=True, temperature=None)
    assert_close(*(gradients(net(y), net.layers[1].gamma_logit) for net in (learned, plain)))


@pytest.mark.parametrize("cause", ["sparse=False", "of your own", "too large"])
def test_calls_that_it_cannot_differentiate_are_refused_but_run_without_gradients(
    cause, monkeypatch
):
    A, y = problem()
    net = network(A)
    if cause == "of your own":
        net.layers.append(nn.Identity())
        net.layers[-1].forward = lambda problem, state: state
    if cause == "too large":
        monkeypatch.setattr(plan, "LARGEST_FACTOR", 0)
    with pytest.raises(ValueError, match=f"temperature cannot.*{cause}"):
        net.solve(y, sparse=cause == "sparse=False")
    with torch.no_grad():
        assert net.solve(y, sparse=cause == "sparse=False").residual_norm.isfinite().all()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("options", [{}, {"ridge": 0.3, "nonneg": True}], ids=str)
def test_cuda_gives_the_formula(options):
    A, y = problem()
    assert_is_the_formula(network(A.cuda(), **options)(y.cuda()).cpu(), A, y, **options)
