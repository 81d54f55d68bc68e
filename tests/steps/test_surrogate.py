import pytest
import torch
from torch import nn

from dtam_torch import DTAMLayer, DTAMNet, means
from dtam_torch.engine import plan
from dtam_torch.operators import DCT, Subsample
from dtam_torch.steps import compression
from dtam_torch.steps.surrogate import Surrogate
from tests.problems import gaussian


def network(A, k=6, **options):
    defaults = {"depth": 4, "gamma": 0.6, "beta": 0.3, "early_stop": False, "backend": "torch"}
    return DTAMNet(A, k, learnable=True, **{**defaults, **options})


def gradients(net, y, truth, **options):
    """One row per layer: the gradients of the squared error in the logits of γ and β."""
    error = net(y, **options) - truth
    loss = error[~error.isnan()].abs().square().sum()
    found = torch.autograd.grad(loss, list(net.layers.parameters()), materialize_grads=True)
    return torch.stack(found).view(-1, 2)


def assert_reaches_all(found):
    assert found.isfinite().all()
    assert found[0, 1] == 0, "the first layer has no memory for β to act on"
    assert (found[:, 0] != 0).all()
    assert (found[1:, 1] != 0).all()


@pytest.mark.parametrize("backend", ["torch", "reference"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64], ids=str)
@pytest.mark.parametrize(("masked", "early_stop"), [(False, False), (True, True)])
def test_forward_is_exact_and_gradients_reach_every_layer(backend, dtype, masked, early_stop):
    A, x, y = gaussian(20, 40, 6, batch=12, noise=0.1, dtype=dtype)
    mask = torch.rand(y.shape, generator=torch.Generator().manual_seed(0)) > 0.2
    options = {"mask": mask} if masked else {}
    net = network(A, backend=backend, early_stop=early_stop)
    training = net.solve(y, history=True, **options)
    with torch.no_grad():
        evaluation = net.solve(y, history=True, **options)
    assert torch.equal(training.x, evaluation.x)
    assert torch.equal(training.history.x, evaluation.history.x)
    assert torch.equal(training.status, evaluation.status)
    assert_reaches_all(gradients(net, y, x, **options))


class Cubes(means.GeneralizedMean):
    def phi(self, t):
        return t**3

    def psi_inverse(self, total):
        return total ** (1 / 3)


@pytest.mark.parametrize(
    "mean",
    [means.LogSumExp(0.05), means.ShiftedPower(3), means.Delta11(), means.Norm(), Cubes()],
    ids=lambda mean: type(mean).__name__,
)
def test_every_mean(mean):
    A, x, y = gaussian(20, 40, 6, batch=12, noise=0.1)
    y[0] = 0
    assert_reaches_all(gradients(network(A, mean=mean), y, x))


@pytest.mark.parametrize("backend", ["torch", "reference"])
def test_backward_runs_through_the_qp(backend, monkeypatch):
    A, x, y = gaussian(20, 40, 6, batch=12, noise=0.1)
    weights, reached = compression.relaxed_weights, []

    def watched(*arguments, **options):
        w = weights(*arguments, **options)
        if w.requires_grad:
            w.register_hook(lambda gradient: reached.append(gradient.abs().max()))
        return w

    monkeypatch.setattr(plan, "relaxed_weights", watched)
    through = gradients(network(A, backend=backend), y, x)
    monkeypatch.setattr(plan, "relaxed_weights", lambda *a, **k: weights(*a, **k).detach())
    around = gradients(network(A, backend=backend), y, x)
    assert max(reached) > 0
    assert (through - around).norm() > 1e-3 * through.norm()


def test_qpth_and_our_solver_give_the_same_gradients(monkeypatch):
    A, x, y = gaussian(20, 40, 6, batch=12, noise=0.1)
    ours = gradients(network(A), y, x)
    monkeypatch.setattr(
        "dtam_torch.numerics.reference.solve_qp", lambda qp: pytest.fail("qpth did not solve it")
    )
    qpth = gradients(network(A, backend="reference"), y, x)
    torch.testing.assert_close(qpth, ours, rtol=1e-4, atol=1e-6)


def test_gradient_in_gamma_follows_the_slope_of_the_mean_loss():
    """Over many samples the loss's jumps average to a slope, which finite differences measure.

    Over seeds the ratios are 0.7 ± 0.05. Fewer samples leave the differences too noisy to test.
    """
    A, x, y = gaussian(40, 80, 12, batch=4000, noise=0.01, dtype=torch.float32)
    gamma, step = 0.3, 0.1

    def loss(layer, value):
        net = DTAMNet(A, 12, depth=3, gamma=gamma, beta=0.3, early_stop=False, backend="torch")
        net.layers[layer] = DTAMLayer(value, 0.3)
        return (net(y) - x).square().sum()

    slopes = [(loss(i, gamma + step) - loss(i, gamma - step)) / (2 * step) for i in range(3)]
    found = gradients(network(A, 12, depth=3, gamma=gamma), y, x)[:, 0] / (gamma * (1 - gamma))
    ratios = found / torch.stack(slopes)
    assert ((ratios > 0.5) & (ratios < 1)).all(), ratios


def test_gradient_in_beta_follows_the_slope_of_the_mean_loss():
    """Over seeds the ratio is 1.45 ± 0.15."""
    A, x, y = gaussian(40, 80, 12, batch=4000, noise=0.01, dtype=torch.float32)
    beta, step = 0.4, 0.1

    def loss(value):
        net = DTAMNet(A, 12, depth=3, gamma=0.3, beta=value, early_stop=False, backend="torch")
        return (net(y) - x).square().sum()

    slope = (loss(beta + step) - loss(beta - step)) / (2 * step)
    found = gradients(network(A, 12, depth=3, gamma=0.3, beta=beta), y, x)[:, 1].sum()
    assert 0.9 < found / (beta * (1 - beta)) / slope < 2.5


def test_gradient_in_gamma_follows_the_slope_under_nonneg():
    """Over seeds the ratio is 0.58 ± 0.02."""
    A, x, y = gaussian(40, 80, 12, batch=2000, noise=0.01, dtype=torch.float32)
    y, x, gamma, step = y + (x.abs() - x) @ A.T, x.abs(), 0.03, 0.009

    def loss(value):
        net = network(A, 12, depth=3, gamma=value, nonneg=True, backend="compiled")
        return (net.requires_grad_(False)(y) - x).square().sum()

    slope = (loss(gamma + step) - loss(gamma - step)) / (2 * step)
    found = gradients(network(A, 12, depth=3, gamma=gamma, nonneg=True), y, x)
    assert_reaches_all(found)
    assert 0.4 < found[:, 0].sum() / (gamma * (1 - gamma)) / slope < 1


def test_a_ridge_gives_the_gradients_of_the_augmented_system():
    A, x, y = gaussian(20, 40, 6, batch=12, noise=0.1)
    # The two estimate differently how far a column lies from a span. Spare rows make that agree.
    A, y = nn.functional.pad(A, (0, 0, 0, 2000)), nn.functional.pad(y, (0, 2000))
    stacked = torch.cat([A, 0.5**0.5 * torch.eye(40)])
    expected = gradients(network(stacked), nn.functional.pad(y, (0, 40)), x)
    assert (gradients(network(A, ridge=0.5), y, x) - expected).norm() < 0.01 * expected.norm()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_derivative_for_a_leaving_column_is_the_refit_without_it(dtype, monkeypatch):
    A, _, y = gaussian(20, 40, 6, noise=0.1, dtype=dtype)
    net, seen = network(A, depth=1, gamma=0.9), []
    attach = Surrogate.attach
    monkeypatch.setattr(Surrogate, "attach", lambda *a: seen.append(attach(*a)) or seen[-1])
    x = net(y)[0]
    probe = torch.randn(40, dtype=dtype, generator=torch.Generator().manual_seed(0))
    (found,) = torch.autograd.grad(torch.vdot(probe, x).real, seen[0].membership)
    support = x.nonzero()[:, 0]
    assert len(support) > 2
    for column in support:
        rest = support[support != column]
        without = torch.zeros_like(x)
        without[rest] = torch.linalg.pinv(A[:, rest]) @ y[0]
        torch.testing.assert_close(
            found[0, column], torch.vdot(probe, x - without).real, rtol=1e-5, atol=1e-7
        )


def test_gradients_in_y_and_A_stay_exact():
    A, x, y = gaussian(20, 40, 6, noise=0.1)
    A, y = nn.Parameter(A), y[0].requires_grad_()
    found = network(A)(y)
    support = found.nonzero()[:, 0]
    fitted = torch.zeros_like(found).index_put((support,), torch.linalg.pinv(A[:, support]) @ y)
    torch.testing.assert_close(
        torch.autograd.grad((found - x).square().sum(), (A, y)),
        torch.autograd.grad((fitted - x).square().sum(), (A, y)),
    )


@pytest.mark.parametrize("early_stop", [False, True])
def test_a_sample_ignores_its_batch_and_its_chunk(early_stop, monkeypatch):
    A, x, y = gaussian(20, 40, 4, batch=4)
    net = network(A, depth=5, early_stop=early_stop)
    y[2:] += 0.1 * y[:2]
    alone = sum(gradients(net, y[i], x[i]) for i in range(4))
    torch.testing.assert_close(gradients(net, y, x), alone)
    monkeypatch.setattr(plan, "CPU_CHUNK_BYTES", 1)
    torch.testing.assert_close(gradients(net, y, x), alone)


def test_zero_invalid_and_unmeasured_samples_add_nothing():
    A, x, y = gaussian(20, 40, 6, batch=8, noise=0.1)
    net, mask = network(A), torch.ones_like(y, dtype=torch.bool)
    y[0], y[1, 3], mask[2] = 0, torch.nan, False
    with pytest.warns(RuntimeWarning, match="NaN"):
        found = gradients(net, y, x, mask=mask)
    torch.testing.assert_close(found, gradients(net, y[3:], x[3:]))


@pytest.mark.parametrize("early_stop", [False, True])
@pytest.mark.parametrize("count", [0, 3])
def test_a_batch_with_nothing_to_solve_has_zero_gradients(count, early_stop):
    A, _, _ = gaussian(20, 40, 6)
    assert not gradients(network(A, early_stop=early_stop), A.new_zeros(count, 20), 1).any()


def test_scale_does_not_matter():
    A, x, y = gaussian(20, 40, 6, batch=8, noise=0.1, dtype=torch.float32)
    scaled = gradients(network(A * 2.0**-40), y * 2.0**-40, x)
    torch.testing.assert_close(scaled, gradients(network(A), y, x))


@pytest.mark.parametrize("backend", ["torch", "reference"])
@pytest.mark.parametrize(("m", "n", "k"), [(8, 16, 1), (8, 16, 8), (12, 6, 6), (8, 16, 6)])
@pytest.mark.parametrize("gamma", [0.01, 1.0])
def test_degenerate_problems_have_finite_gradients(backend, m, n, k, gamma):
    A, x, _ = gaussian(m, n, min(k, 3), batch=6, dtype=torch.float32)
    A[:, 0], A[:, 1], A[:, 2] = 0, A[:, 3], A[:, 4] + 1e-4 * A[:, 5]
    y = x @ A.T
    y[3:] += 0.1
    net = network(A, k, gamma=gamma, beta=0.0 if gamma == 1 else 0.9, backend=backend)
    assert gradients(net, y, x).isfinite().all()
    with torch.no_grad():
        expected = net(y)
    assert torch.equal(net(y), expected)


def test_operators_a_matrix_per_sample_and_warm_starts():
    operator = Subsample(40, torch.arange(0, 40, 2) + torch.arange(20) % 3 // 2) @ DCT(40)
    _, x, _ = gaussian(20, 40, 6, batch=6)
    y, A = operator(x) + 0.01, operator.to_dense(torch.float64)
    expected = gradients(network(A), y, x, x0=x.roll(1, 0))
    assert expected.abs().sum() > 0
    for same in (operator, A.expand(6, -1, -1)):
        torch.testing.assert_close(gradients(network(same), y, x, x0=x.roll(1, 0)), expected)


def test_autocast_and_another_default_device():
    A, x, y = gaussian(20, 40, 6, batch=8, noise=0.1, dtype=torch.float32)
    net = network(A)
    expected = gradients(net, y, x)
    with torch.device("meta"):
        torch.testing.assert_close(gradients(net, y, x), expected)
    with torch.autocast("cpu"):
        loss = (net(y) - x).square().sum()
    loss.backward()
    torch.testing.assert_close(net.layers[1].beta_logit.grad, expected[1, 1])


def test_gradients_pass_through_later_layers_that_are_fixed():
    A, x, y = gaussian(20, 40, 6, batch=8, noise=0.1)
    net = network(A)
    expected = gradients(net, y, x)[:2]
    net.layers[2], net.layers[3] = DTAMLayer(0.6, 0.3), DTAMLayer(0.6, 0.3)
    torch.testing.assert_close(gradients(net, y, x), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("logit", [-1e4, 1e4])
def test_values_stay_in_range(logit):
    A, x, y = gaussian(20, 40, 6, batch=4, noise=0.1)
    net = network(A)
    for parameter in net.parameters():
        nn.init.constant_(parameter, logit)
    assert all(0 < layer.gamma <= 1 and 0 <= layer.beta < 1 for layer in net.layers)
    assert gradients(net, y, x).isfinite().all()


def test_a_matrix_free_problem_is_refused_until_the_layers_are_frozen(monkeypatch):
    monkeypatch.setattr(plan, "LARGEST_FACTOR", 2)
    A, x, y = gaussian(20, 40, 3)
    net = network(A, 3)
    with pytest.raises(ValueError, match=r"cannot be trained at k = 3.*no_grad"):
        net(y)
    net.layers.requires_grad_(False)
    torch.testing.assert_close(net(y), x)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_gives_the_gradients_of_the_cpu():
    A, x, y = gaussian(20, 40, 6, batch=8, noise=0.1)
    found = gradients(network(A).cuda(), y.cuda(), x.cuda())
    torch.testing.assert_close(found.cpu(), gradients(network(A), y, x))


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64], ids=str)
def test_memory_that_decays_to_zero_after_an_exact_fit(dtype):
    y = torch.eye(6, dtype=dtype)[:2] * 3
    net = network(torch.eye(6, dtype=dtype), 3, depth=12, beta=0.0)
    assert gradients(net, y, 1).isfinite().all()


def test_gradients_do_not_explode_in_a_deep_network():
    A, x, y = gaussian(20, 40, 6, batch=8, noise=0.1, dtype=torch.float32)
    deep, shallow = (gradients(network(A, depth=depth), y, x) for depth in (40, 4))
    assert 0 < deep.abs().max() < 100 * shallow.abs().max()
