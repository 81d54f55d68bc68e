import itertools
import math
from functools import cache

import numpy as np
import pytest
import torch
from scipy.linalg import hadamard, helmert
from scipy.optimize import bisect

from dtam_torch import DTAMNet, theory
from dtam_torch.means import Delta11, Delta12, GeneralizedMean, LogSumExp, Norm, ShiftedPower
from dtam_torch.operators import FFT, Subsample

MEANS = [
    LogSumExp(),
    LogSumExp(0.3),
    LogSumExp(theta=(1, 3, 2)),
    ShiftedPower(3, 0.5),
    Delta11(1.5),
    Delta12(2, 0.5, (2, 1, 1)),
]


def enumerated_ric(A, order):
    supports = np.array(list(itertools.combinations(range(A.shape[1]), order)))
    eigenvalues = np.linalg.eigvalsh((A.T @ A)[supports[:, :, None], supports[:, None, :]])
    return float(abs(eigenvalues - 1).max())


def unit_columns(A):
    return A / np.linalg.norm(A, axis=0)


@cache
def small_problem(name):
    """A matrix, the solver's settings, and (δ_k, δ_2k, δ_3k) over every support."""
    random = np.random.default_rng(0)
    if name == "nearly orthogonal":
        A = unit_columns(np.eye(12) + 0.002 * random.standard_normal((12, 12)))
        k, settings = 2, {"gamma": 0.9}
    elif name == "underdetermined":  # The corners of a simplex, as incoherent as 25 × 26 can be.
        A, k, settings = unit_columns(helmert(26)), 2, {"gamma": 1, "mean": Norm(2)}
    else:
        A = unit_columns(helmert(40) + 0.001 * random.standard_normal((39, 40)))
        k, settings = 1, {"gamma": 0.9}
    return A, k, settings, [enumerated_ric(A, order * k) for order in (1, 2, 3)]


@pytest.mark.parametrize("name", ["nearly orthogonal", "underdetermined", "one atom"])
@pytest.mark.parametrize("share", [0, 0.5])
@pytest.mark.parametrize("noise", [0, 1e-4])
def test_the_iterates_obey_the_theorem(name, share, noise):
    A, k, settings, ric = small_problem(name)
    assert 0 < ric[2] < theory.ric_threshold(k, **settings)
    beta = share * theory.beta_limit(ric, k, **settings)
    bound = theory.error_bound(ric, k, beta=beta, **settings)
    assert 0 < bound.rate < 1

    random = np.random.default_rng(1)
    on = random.random((200, A.shape[1])).argsort(1) < k
    x = on * random.standard_normal(on.shape) * 10 ** random.uniform(-1, 1, on.shape)
    y = (x + noise * random.standard_normal(x.shape) * abs(x[on]).min()) @ A.T
    net = DTAMNet(A, k, depth=12, beta=beta, early_stop=False, backend="torch", **settings)
    errors = np.linalg.norm(net.solve(y, history=True).history.x.numpy() - x, axis=-1)

    size, misfit = np.linalg.norm(x, axis=1), np.linalg.norm(y - x @ A.T, axis=1)
    allowed = bound.rate ** np.arange(1, 13)[:, None] * size + bound.noise_constant * misfit
    assert (errors <= allowed).all()
    assert (allowed[-1] < size).all(), "a bound that x = 0 meets would prove nothing"


def test_constants_against_the_formulas_written_out():
    # The 2-norm with γ = 0.96 gives g = 0.96 and √(1 − g²) = 0.28.
    settings, ric = {"gamma": 0.96, "mean": Norm(2)}, (0.01, 0.02, 0.05)
    memoryless = (0.05 * 2**0.5 + 0.28 * 1.05 + 0.05 * (5.02 / 1.02) ** 0.5) / 0.98
    rate = memoryless + 0.1 + 0.1 / (0.98 * (memoryless + 0.1))
    c_beta = ((1.02**0.5 * (2**0.5 + 0.28) + 5.02**0.5) / 0.9 + 2 / 1.02**0.5 + 1.01**0.5) / 0.98
    bound = theory.error_bound(ric, 4, beta=0.1, **settings)
    assert (bound.rate, bound.noise_constant) == pytest.approx((rate, c_beta / (1 - rate)))

    def G(t):
        return (2**0.5 * t + t * ((5 + t) / (1 + t)) ** 0.5 + 0.28 * (1 + t)) / (1 - t) - 1

    assert theory.ric_threshold(4, **settings) == pytest.approx(bisect(G, 0, 0.9))
    t = theory.pgrotp_threshold()
    assert 0.272 < t < 0.273
    assert 2**0.5 * t / (1 - t) * (1 + (1 + t) ** -0.5) == pytest.approx(1)


def test_the_rate_reaches_one_at_the_limits():
    settings = {"gamma": 0.7}
    threshold = theory.ric_threshold(3, **settings)
    assert theory.error_bound(threshold * (1 - 1e-9), 3, beta=0, **settings).rate == pytest.approx(
        1
    )
    limit = theory.beta_limit(threshold / 2, 3, **settings)
    bound = theory.error_bound(threshold / 2, 3, beta=limit * (1 - 1e-9), **settings)
    assert bound.rate == pytest.approx(1)
    with pytest.raises(ValueError, match="beta below"):
        theory.error_bound(threshold / 2, 3, beta=limit, **settings)
    with pytest.raises(ValueError, match="only sufficient"):
        theory.beta_limit(threshold, 3, **settings)


@pytest.mark.parametrize("mean", MEANS, ids=repr)
def test_selection_gain_against_finite_differences_on_a_grid(mean):
    theta, step = torch.tensor(mean.theta or (1, 1, 1)), 1e-4 * torch.eye(3, dtype=torch.float64)

    def slope(function, z):
        return torch.stack([(function(z + h) - function(z - h)) / 2e-4 for h in step], -1)

    def gradient(z):
        return slope(lambda z: mean.psi_inverse((theta * mean.phi(z)).sum(-1)), z)

    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 21, dtype=torch.float64)] * 3)
    curvature = float(torch.linalg.eigvalsh(slope(gradient, grid)).max())
    c, length = float(gradient(grid[0]).min()), float(gradient(grid[0]).norm())
    expected = 2 * 0.5 * c / (math.sqrt(length**2 + 2 * 0.5 * c * curvature) + length)
    assert theory.selection_gain(3, gamma=0.5, mean=mean) == pytest.approx(expected, rel=1e-4)


def test_the_closed_form_for_log_sum_exp_agrees_with_the_search():
    class Searched(LogSumExp):
        pass

    with torch.inference_mode():
        searched = theory.selection_gain(12, gamma=1, mean=Searched(0.5))
    assert searched == pytest.approx(theory.selection_gain(12, gamma=1, mean=LogSumExp(0.5)))


@pytest.mark.parametrize("mean", [*MEANS[:3], Norm(1.2), Norm(2), Norm(6, (1, 4, 2))], ids=repr)
def test_the_selected_entries_meet_the_bound_on_their_norm(mean):
    z = torch.from_numpy(np.random.default_rng(0).random((5000, 3))).sort(descending=True).values
    z /= z.norm(dim=1, keepdim=True)
    f = mean.partial_means(z)
    last = (f < 0.6 * f[:, -1:]).sum(1, keepdim=True)
    shares = z.square().cumsum(1).gather(1, last).sqrt()
    assert shares.min() >= theory.selection_gain(3, gamma=0.6, mean=mean) > 0


def test_coherence_and_the_bound_that_follows():
    assert theory.coherence(np.hstack([np.eye(1024), hadamard(1024)])) == pytest.approx(1 / 32)
    # A difference set meets the Welch bound.
    assert theory.coherence(Subsample(7, [1, 2, 4]) @ FFT(7)) == pytest.approx(2**0.5 / 3)
    assert theory.ric_bound(helmert(9), 4) == pytest.approx(3 / 8)
    A = np.random.default_rng(0).standard_normal((8, 12))
    assert theory.ric_bound(A * np.arange(1, 13), 2) == pytest.approx(
        enumerated_ric(unit_columns(A), 2)
    )
    assert theory.ric_bound(A, 4) >= enumerated_ric(unit_columns(A), 4)


class Concave(GeneralizedMean):
    def phi(self, t):
        return torch.log1p(t)

    def psi_inverse(self, total):
        return total


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.selection_gain(3, gamma=0), "gamma"),
        (lambda: theory.selection_gain(2, mean=Norm(2, (1, 2, 3))), "k = 2 weights"),
        (lambda: theory.selection_gain(2, mean=Concave()), "convex"),
        (lambda: theory.beta_limit((0.2, 0.1, 0.3), 2), "increasing order"),
        (lambda: theory.coherence(np.diag([1, 0])), "Column 1"),
        (lambda: theory.coherence(FFT(2**20)), "at most"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
