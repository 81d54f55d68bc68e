"""Learned sparse coders to compare with. Each maps `y (B, m)` to `x (B, n)`."""

import math

import torch
from torch import Tensor, nn


def soft(x: Tensor, threshold: Tensor) -> Tensor:
    return x - x.clamp(-threshold, threshold)


def keep_largest(x: Tensor, k: int) -> Tensor:
    """`x` with all but its `k` largest magnitudes set to zero."""
    places = x.detach().abs().topk(k, sorted=False).indices
    return torch.zeros_like(x).scatter(-1, places, x.gather(-1, places))


def analytic_weights(A: Tensor) -> Tensor:
    """ALISTA's `W (m, n)`: it minimises `‖WᵀA‖_F` while the diagonal of `WᵀA` is one."""
    W = torch.linalg.pinv(A).T
    return W / (W * A).sum(0)


def copies(value: Tensor, count: int) -> nn.ParameterList:
    return nn.ParameterList(value.detach().clone() for _ in range(count))


class TopK(nn.Module):
    """One linear layer that keeps its `k` largest outputs, as in a top-k autoencoder."""

    def __init__(self, W: Tensor, k: int) -> None:
        super().__init__()
        self.W, self.k = nn.Parameter(W.clone()), k
        self.bias = nn.Parameter(W.new_zeros(W.shape[1]))

    def forward(self, y: Tensor) -> Tensor:
        return keep_largest(y @ self.W + self.bias, self.k)


class LISTA(nn.Module):
    """`x ← soft(x + sₜ (y Wₜ − x Sₜ), θₜ)`, with matrices of its own in each layer."""

    def __init__(self, A: Tensor, W: Tensor, thresholds: Tensor) -> None:
        super().__init__()
        self.W, self.S = copies(W, len(thresholds)), copies(A.T @ W, len(thresholds) - 1)
        self.log_thresholds = nn.Parameter(thresholds.log())
        self.steps = nn.Parameter(torch.ones_like(thresholds))

    def forward(self, y: Tensor) -> Tensor:
        thresholds, steps = self.log_thresholds.exp().unbind(), self.steps.unbind()
        x = soft(steps[0] * y @ self.W[0], thresholds[0])
        for t, S in enumerate(self.S, 1):
            x = soft(x + steps[t] * torch.addmm(y @ self.W[t], x, S, alpha=-1), thresholds[t])
        return x


class ALISTA(nn.Module):
    """`x ← η(x + sₜ (y − Ax) W, θₜ)`, where `W` is analytic, and η has support selection.

    η is soft thresholding that leaves the largest entries unshrunk: 1.2% more of them in each
    layer, up to 13%. With `learned=True` each layer trains its own `W`, which is LISTA-CPSS.
    """

    def __init__(self, A: Tensor, thresholds: Tensor, learned: bool = False) -> None:
        super().__init__()
        W, depth = analytic_weights(A), len(thresholds)
        self.A, self.W = A, copies(W, depth) if learned else [W] * depth
        self.log_thresholds = nn.Parameter(thresholds.log())
        self.steps = nn.Parameter(torch.ones_like(thresholds))
        self.spared = [math.ceil(min(0.012 * t, 0.13) * A.shape[1]) for t in range(1, depth + 1)]

    def forward(self, y: Tensor) -> Tensor:
        x = y.new_zeros(len(y), self.A.shape[1])
        layers = zip(self.W, self.steps, self.log_thresholds.exp(), self.spared, strict=True)
        for W, step, threshold, spared in layers:
            z = x + step * (y - x @ self.A.T) @ W
            size = z.detach().abs()
            cut = size.topk(spared, sorted=False).values.amin(-1, keepdim=True)
            x = torch.where(size >= cut.maximum(threshold), z, soft(z, threshold))
        return x


class LAMP(nn.Module):
    """`v ← y − Ax + b v`, `x ← sₜ η(x + v W, ‖v‖/√m)`, where `b` is the Onsager coefficient.

    `W` is learned, and shared by the layers. η is soft thresholding, or with `bernoulli=True` the
    posterior mean under a Bernoulli–Gaussian prior whose parameters each layer learns.
    """

    def __init__(self, A: Tensor, depth: int, bernoulli: bool = False) -> None:
        super().__init__()
        self.A, self.W, self.bernoulli = A, nn.Parameter(analytic_weights(A)), bernoulli
        self.steps = nn.Parameter(A.new_ones(depth))
        # Logarithms of the factor on the noise, and of the prior's variance and odds of a zero.
        self.logs = nn.Parameter(A.new_tensor([0.0, 0.0, 2.0]).repeat(depth, 1))

    def forward(self, y: Tensor) -> Tensor:
        m, n = self.A.shape
        x, carried = y.new_zeros(len(y), n), torch.zeros_like(y)
        for step, (factor, variance, odds) in zip(self.steps, self.logs.exp(), strict=True):
            v = y - x @ self.A.T + carried
            z, noise = x + v @ self.W, factor * v.norm(dim=-1, keepdim=True) / m**0.5
            if self.bernoulli:
                gain = variance / (variance + noise**2)
                evidence = z.square() * (gain / noise**2)
                nonzero = (evidence / 2 - (odds * (1 + variance / noise**2).sqrt()).log()).sigmoid()
                x, slope = gain * nonzero * z, gain * nonzero * (1 + (1 - nonzero) * evidence)
            else:
                x, slope = soft(z, noise), z.abs() > noise
            x, carried = step * x, step * slope.sum(-1, keepdim=True) / m * v
        return x
