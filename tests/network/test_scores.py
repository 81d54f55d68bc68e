"""A learned ranking for the top-q step."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from dtam_torch import DTAMNet
from dtam_torch.engine import plan
from dtam_torch.operators import DCT, Subsample
from dtam_torch.scores import ConvScore, support_loss
from tests.problems import gaussian, relative_error

M, N, K = 12, 30, 6


class Fixed(nn.Module):
    """The same logits, whatever the features are. It keeps those that it is given."""

    def __init__(self, logits):
        super().__init__()
        self.logits, self.seen = nn.Parameter(logits), []

    def forward(self, features):
        self.seen.append(features)
        return self.logits.expand(len(features), *self.logits.shape)


def conv(**options):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return ConvScore(4, **options)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
def test_a_score_that_knows_the_support_solves_what_dtam_cannot(dtype):
    A, x, y = gaussian(M, N, 10, dtype=dtype)
    oracle = Fixed(20.0 * (x[0] != 0) - 10)
    assert relative_error(DTAMNet(A, 10, gamma=0.5, score=oracle)(y), x) < 1e-4
    assert relative_error(DTAMNet(A, 10, gamma=0.5, backend="torch")(y), x) > 0.1


def test_columns_enter_in_the_order_of_the_score_even_where_it_is_very_low():
    A, _, y = gaussian(M, N, K)
    net = DTAMNet(A, K, depth=3, score=Fixed(torch.arange(N) - 70.0))
    assert [sorted(s.support[0].tolist()) for s in net.unroll(y)] == [[29], [28, 29], [27, 28, 29]]


def test_the_features_are_the_documented_ones():
    A, _, y = gaussian(M, N, K)
    score = Fixed(torch.arange(N, dtype=torch.float64))
    DTAMNet(A * torch.arange(1, N + 1), K, depth=2, beta=0.3, score=score)(7 * y)
    A, y = A.numpy(), (y[0] / y.norm()).numpy()
    x = np.eye(N)[-1] * (A[:, -1] @ y)
    g = A.T @ (y - A @ x)
    r = g + 0.3 * A.T @ y
    sizes = [np.log1p(abs(v) / np.sqrt(np.mean(of**2))) for v, of in ((r, r), (g, g), (x, g))]
    expected = [*sizes, x != 0, np.full(N, np.linalg.norm(y - A @ x))]
    np.testing.assert_allclose(score.seen[1][0], expected, atol=1e-12)


def test_the_loss_is_the_cross_entropy_of_every_layer():
    A, x, y = gaussian(M, N, K, batch=2)
    logits = torch.linspace(-2, 2, 2 * N, dtype=torch.float64).view(2, N)
    net = DTAMNet(A, K, depth=3, score=[Fixed(logits[0]), None, Fixed(logits[1])])
    chance = logits.sigmoid()[:, None]
    expected = -torch.where(x != 0, chance, 1 - chance).log().mean()
    assert_close(support_loss(net.unroll(y), x), expected)


@pytest.mark.parametrize("on", ["logits", "x"])
def test_a_score_learns_the_support_from_either_loss(on):
    A = gaussian(M, N, K)[0]
    x = torch.zeros(64, N, dtype=A.dtype)
    x[:, :K] = torch.randn(64, K, generator=torch.Generator().manual_seed(0))
    score = Fixed(torch.linspace(-0.1, 0.1, N))
    net = DTAMNet(A, K, depth=2, gamma=0.5, early_stop=False, score=score)
    optimiser = torch.optim.Adam(net.parameters(), 0.1)
    for _ in range(12):
        optimiser.zero_grad()
        y = x @ A.T
        loss = support_loss(net.unroll(y), x) if on == "logits" else (net(y) - x).square().mean()
        loss.backward()
        optimiser.step()
    assert score.logits[:K].mean() > score.logits[K:].mean() + 0.5


def test_gradients_in_y_stay_true_and_gamma_learns_too():
    A, _, y = gaussian(M, N, K, noise=0.1)
    net = DTAMNet(A, K, depth=3, gamma=0.6, early_stop=False, learnable=True, score=conv())
    x = net(y.requires_grad_())
    x.sum().backward()
    assert_close(y.grad[0], torch.linalg.pinv(A[:, x[0] != 0]).sum(0))
    assert net.layers[0].gamma_logit.grad != 0


def test_chunks_masks_and_empty_samples(monkeypatch):
    A, _, y = gaussian(M, N, K, batch=6)
    y[0] = 0
    y, mask = y.view(2, 3, M), torch.arange(M) > 0
    net = DTAMNet(A, K, depth=3, gamma=0.6, score=conv(n=N))
    *_, expected = DTAMNet(A[1:], K, depth=3, gamma=0.6, score=conv(n=N)).unroll(y[..., 1:])
    monkeypatch.setattr(plan, "CPU_CHUNK_BYTES", 1)
    *_, found = net.unroll(y, mask=mask)
    assert_close((found.x, found.logits), (expected.x, expected.logits), atol=1e-5, rtol=0)
    assert found.logits.shape == (2, 3, N) and not found.x[0, 0].any()


def test_a_score_trains_without_a_matrix(monkeypatch):
    monkeypatch.setattr(plan, "LARGEST_COLUMN_BLOCK", 1)
    A, x = Subsample(N, torch.arange(0, N, 2)) @ DCT(N), torch.eye(N)[:2]
    net = DTAMNet(A, 2, depth=2, score=conv(), backend="torch")
    support_loss(net.unroll(A(x)), x).backward()
    assert all(weight.grad.any() for weight in net.parameters())


def test_a_shared_score_is_copied_and_saved_with_the_network():
    A, _, y = gaussian(M, N, K, batch=4)
    net = DTAMNet(A, K, depth=3, gamma=0.6, score=conv())
    other = DTAMNet(A, K, depth=3, gamma=0.6, score=ConvScore(4))
    other.load_state_dict(net.state_dict())
    assert len(list(net.parameters())) == 6
    assert torch.equal(other(y), net(y)) and torch.equal(copy.deepcopy(net)(y), net(y))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"score": torch.abs}, TypeError, "score must be an nn.Module"),
        ({"score": [conv()]}, ValueError, "lists 1 modules, but depth is 50"),
        ({"score": nn.Identity()}, ValueError, r"into \(1, 30\), but gave \(1, 5, 30\)"),
        ({"score": conv(n=8)}, ValueError, "for n = 8, but n is 30"),
        ({"score": Fixed(torch.full((N,), torch.nan))}, ValueError, "score gave NaN"),
        ({"score": conv(), "backend": "compiled"}, ValueError, "cannot serve"),
    ],
)
def test_bad_scores_are_refused(options, error, message):
    A, _, y = gaussian(M, N, K)
    with pytest.raises(error, match=message):
        DTAMNet(A, K, **options)(y)


def test_the_loss_refuses_bad_arguments():
    A, x, y = gaussian(M, N, K)
    with pytest.raises(ValueError, match="net with a score"):
        support_loss(DTAMNet(A, K, depth=1).unroll(y), x)
    with pytest.raises(ValueError, match="shape of x"):
        support_loss(DTAMNet(A, K, depth=1, score=conv()).unroll(y), y)
