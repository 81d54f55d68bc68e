"""DTAM under a sign constraint, for the scikit-learn estimators.

Unlike that of `DTAMNet(nonneg=True)`, its stopping rule does not count the rows, so a sample weight
gives the same fit as repeated rows.
"""

import numpy as np
import torch

from ..core.checks import check_integer
from .arguments import make_request
from .descent import descend_on_units
from .task import SearchTask


def non_negative_dtam(
    X: np.ndarray, targets: np.ndarray, k: int, depth: int, gamma: float, beta: float
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients `(n_targets, n_features)` of at least 0, and iterations `(n_targets,)`."""
    task = SearchTask.of(make_request(X, targets, k, nonneg=True).constant())
    with torch.no_grad():
        depth = check_integer("depth", depth, 1)
        fit = descend_on_units(task, k, None, depth, gamma=gamma, beta=beta)
    return task.problem.to_user_scale(task.x(fit)).numpy(), fit.iterations.numpy()
