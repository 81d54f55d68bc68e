"""DTAM under a sign constraint, for the scikit-learn estimators."""

import numpy as np
import torch

from ..core.checks import check_integer
from ..layer import DTAMLayer
from .descent import descend_constrained
from .options import constant, make_request
from .task import Task


def non_negative_dtam(
    X: np.ndarray, targets: np.ndarray, k: int, depth: int, gamma: float, beta: float
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients `(n_targets, n_features)` of at least 0, and iterations `(n_targets,)`."""
    switches = {"nonneg": True, "joint": False, "compressible": False}
    request = constant(make_request(X, targets, k, None, None, None, None, **switches))
    task = Task.of(request.operator, request.batch, request.structure, k)
    with torch.no_grad():
        layer = DTAMLayer(gamma, beta)
        fit = descend_constrained(task, k, depth=check_integer("depth", depth, 1), like=layer)
    return task.problem.to_user_scale(fit.rows).numpy(), fit.iterations.numpy()
