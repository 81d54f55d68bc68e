"""What must hold for any problem of `random_problems`, as NumPy works it out."""

import warnings
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch

from dtam_torch import DTAMNet, Status, baselines, means
from dtam_torch.recovery import Recovery
from dtam_torch.scores import ConvScore
from tests import paper
from tests.network.random_problems import BASELINES, random_problem
from tests.operators.catalogue import CATALOGUE

_CALL = ("form", "gradient", "result", "repeated", "matrix_free", "group")


def in_form(A, form):
    """The matrix `A` as a user might hand it over."""
    if form in CATALOGUE:
        return CATALOGUE[form][0]
    convert = {
        "tensor": torch.from_numpy,
        "csr_array": scipy.sparse.csr_array,
        "LinearOperator": scipy.sparse.linalg.aslinearoperator,
    }
    return convert.get(form, np.asarray)(A)


def build(A, solver, mean=None, score=None, **options):
    if solver in BASELINES:
        return getattr(baselines, solver)(A, **options)
    if score is not None:
        torch.manual_seed(score)
    if options.get("learnable"):  # The ends of their ranges have no logit.
        options |= {"gamma": min(options["gamma"], 0.99), "beta": max(options["beta"], 0.01)}
    net = DTAMNet(
        A,
        mean=mean and getattr(means, mean[0])(*mean[1:]),
        score=None if score is None else ConvScore(4),
        backend="torch" if solver in ("unroll", "static") else solver,
        **options,
    )
    return net.static() if solver == "static" else net


def solve(net, y, options, mask=None, **arrays):
    """The solver's result as a `Recovery`. An unrolled one has no status."""
    if options["solver"] == "static":
        return net.solve(y, None if mask is None else torch.from_numpy(mask))
    if options["solver"] == "unroll":
        *earlier, last = net.unroll(y, mask=mask, **arrays)
        assert len(earlier) + 1 == options["depth"]
        norm = np.linalg.norm(last.residual.detach().numpy().astype(complex), axis=-1)
        return Recovery(last.x, None, torch.from_numpy(norm), None, None)
    if options.get("repeated"):  # The second call of one shape takes a shortcut.
        net.solve(y.flip(-1), mask=mask, sparse=options["result"] == "sparse", **arrays)
    if options["result"] == "sparse":
        out = net.solve(y, mask=mask, sparse=True, **arrays)
        assert (out.indices.diff() > 0).all()
        return Recovery(out.to_dense(), None, out.residual_norm, out.iterations, out.status)
    out = net.solve(y, mask=mask, history=options["result"] == "history", **arrays)
    assert torch.equal(out.support, (out.x != 0) & ~out.x.isnan())
    if out.history is not None and (out.status != Status.INVALID_INPUT).all():
        assert len(out.history.x) == out.iterations.max()
    return out


def solve_in_groups(net, y, options, **arrays):
    """`solve` for a network whose `A` is `(groups, 1, m, n)`, on flat arrays."""
    shape = (-1, options["group"])
    for name in arrays.keys() - {"x0"}:
        arrays[name] = arrays[name].reshape(*shape, *arrays[name].shape[1:])
    with patch("dtam_torch.engine.groups.FEWEST_ENTRIES", 0):
        out = solve(net, y.unflatten(0, shape), options, **arrays)
    fields = (out.x, None, out.residual_norm, out.iterations, out.status)
    return Recovery(*(None if one is None else one.flatten(0, 1) for one in fields))


def check_fit(A, y, x, residual_norm, tolerance, optimal=True, ridge=0):
    """`x` is least squares on its support, as well as round-off in `A x` lets one tell.

    Returns that round-off.
    """
    assert np.isfinite(x).all()
    wide = np.result_type(A, y, x, float)
    columns, y, values = (part.astype(wide) for part in (A[:, x != 0], y, x[x != 0]))
    norms = np.linalg.norm(columns, axis=0)
    assert norms.all(), "x uses a column of zeros"
    slack = tolerance * (np.linalg.norm(y) + norms @ np.abs(values))
    residual = np.linalg.norm(y - columns @ values)
    assert residual_norm is None or abs(residual - residual_norm) <= slack, "wrong residual"
    if ridge:
        columns, y = paper.augmented(columns, y, ridge)
        residual = np.linalg.norm(y - columns @ values)
    if optimal and residual > slack:
        best = np.linalg.lstsq(columns / norms, y, rcond=None)[0] / norms
        assert residual <= np.linalg.norm(y - columns @ best) + slack, "not least squares"
    return slack


def check_gradient(A, x, gradient, eps, ridge=0):
    """`gradient`, of the sum of `x`'s real parts, is that of least squares on the support."""
    assert np.isfinite(gradient).all(), "the gradient is not finite"
    columns = A[:, x != 0].astype(complex)
    norms = np.linalg.norm(columns, axis=0)
    if 0 < len(norms) <= len(A) and np.linalg.cond(columns / norms) < 30:
        unit = paper.augmented(columns / norms, [], ridge)[0]
        expected = (1 / norms) @ np.linalg.pinv(unit)[:, : len(A)].conj()
        allowed = 30 * eps**0.5 * np.linalg.norm(1 / norms)
        assert np.linalg.norm(gradient - expected) <= allowed, "wrong gradient"


def check_problem(arrays, options):
    A, y, mask = arrays["A"], arrays["y"], arrays.get("mask")
    given = {name: arrays[name] for name in arrays.keys() - {"A", "y"}}
    settings = {name: options[name] for name in options.keys() - _CALL}
    measured = torch.from_numpy(y).requires_grad_(options["gradient"])
    form = options.get("form")
    if options["solver"] == "static" and form in CATALOGUE:
        form = "array"  # The static form would store a transform in float32, whatever y is.
    # An operator's supports are then fitted as those of a large one are.
    free = patch("dtam_torch.engine.plan.LARGEST_COLUMN_BLOCK", 0)
    large = patch("dtam_torch.engine.solver.worth_storing", lambda _: False)
    is_free = options.get("matrix_free") and form in CATALOGUE
    is_free = is_free and not options.get("learnable")  # β and γ refuse to be trained there.
    with (
        free if is_free else nullcontext(),
        large if is_free else nullcontext(),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        size = options.get("group")
        net = build(A[::size, None] if size else in_form(A, form), **settings)
        out = (solve_in_groups if size else solve)(net, measured, options, **given)
        if options["gradient"]:
            trained = [one for one in net.parameters() if one.requires_grad]
            # Parameters are float32, which the slope of a loss of any size would overflow.
            peak = max(float(out.x.detach().abs().nan_to_num().max()), 1) if trained else 1
            loss = out.x.real.nansum() / peak
            gradient, *rest = torch.autograd.grad(loss, [measured, *trained], allow_unused=True)
            assert all(one is None or one.isfinite().all() for one in rest), "parameters' gradient"
    said = " ".join(str(warning.message) for warning in caught)
    assert "overflow" not in said, said

    eps, x = np.finfo(y.dtype).eps, out.x.detach().numpy()
    tolerance = eps**0.5 if is_free else 100 * eps
    tols = np.broadcast_to(arrays.get("tol", options.get("tol", 0)), len(y))
    for row, tol in enumerate(tols):
        rows = slice(None) if mask is None else mask[row]
        matrix, target = (A[row] if A.ndim > 2 else A)[rows], y[row, rows]
        status = None if out.status is None else out.status[row]
        if not np.isfinite(target).all():
            assert np.isnan(x[row]).all() and status in (None, Status.INVALID_INPUT)
            assert options["solver"] == "static" or "NaN or infinity" in said
            continue
        residual_norm = float(out.residual_norm[row])
        optimal, ridge = "inexact" not in said, options.get("ridge", 0)
        slack = check_fit(matrix, target, x[row], residual_norm, tolerance, optimal, ridge)
        assert not options.get("nonneg") or (x[row] >= 0).all(), "a negative entry"
        most = max(options["k"], len(matrix) if options["solver"] == "StOMP" else 0)
        assert np.count_nonzero(x[row]) <= most, "too many nonzeros"
        if status is not None:
            assert status != Status.INVALID_INPUT
            assert status != Status.CONVERGED or residual_norm <= tol + slack, "not converged"
            assert out.iterations[row] <= options.get("depth", options["k"])
        # The static form also differentiates the entries that an exact fit has left at zero.
        hidden = options["solver"] == "static" and status == Status.CONVERGED
        hidden = hidden and np.count_nonzero(x[row]) < options["k"]
        if options["gradient"] and optimal and not hidden:
            check_gradient(matrix, x[row], peak * gradient[row].numpy()[rows], eps, ridge)
    return said


def check_random_problem(solver, seed):
    return check_problem(*random_problem(seed, solver))
