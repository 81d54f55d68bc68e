"""Signals that are only nearly sparse: every entry is estimated, and shrunk by its band's law."""

import torch
from torch import Tensor

from ..core.scaling import divide, dot
from .messages import Messages, observer
from .priors import Mixture
from .task import Task

# The variances of the mixture's parts, over the mean square of an entry. Only weights are learned.
_VARIANCES = tuple(6.0**power for power in range(-6, 5))
_MOST_ROUNDS, _FITS_A_ROUND = 60, 3
_SETTLED = 3e-3


def shrunk(task: Task, bands: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The posterior mean `(B, n)`, its relative error and the rounds it took, both `(B,)`.

    `bands (n,)` labels the columns from 0 up.
    """
    messages, count = Messages.start(task), int(bands.max()) + 1
    variances = messages.variance * messages.variance.new_tensor(_VARIANCES)[:, None, None]
    weights = variances.new_ones(len(_VARIANCES), len(task), count)
    pace = 0.5 if task.coherent else 0.85
    rounds, running = (
        torch.zeros_like(task.everyone()),
        torch.ones_like(messages.noise, dtype=torch.bool),
    )
    for _ in range(_MOST_ROUNDS):
        seen, _, noise = observer(task, messages.told)(messages.told)
        for _ in range(_FITS_A_ROUND):
            prior = Mixture(weights.log()[..., bands], torch.zeros_like(variances), variances)
            mean, variance, chance = prior.posterior(seen, noise, task.structure)
            # A little weight on every part keeps a small band from ruling one out for good.
            weights = torch.full_like(weights, 0.01).index_add_(-1, bands, chance)
        before, messages = messages, messages.told_by(seen, mean, variance, noise, pace)
        rounds += running[:, 0]
        change = messages.mean - before.mean
        running &= dot(change, change) > _SETTLED * task.problem.n * variance
        if not running.any():
            break
    error = task.problem.n * messages.variance
    error = divide(error, error + dot(messages.mean, messages.mean)).sqrt()[:, 0]
    silent = (task.problem.y_norm == 0) & (task.measured > 0)
    return messages.estimate(task), error.nan_to_num(1).masked_fill(silent, 0), rounds
