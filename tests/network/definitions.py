"""Random noisy problems with no ties, on which every iterate must be the transcription's."""

from unittest.mock import patch

import numpy as np

from tests import paper
from tests.baselines import transcriptions
from tests.network.invariants import build, check_fit
from tests.network.random_problems import (
    BASELINES,
    drawer,
    random_baseline,
    random_layers,
    random_objective,
)

MEANS = {
    "LogSumExp": paper.log_sum_exp,
    "Norm": paper.norm,
    "Delta11": paper.delta_11,
    "Delta12": paper.delta_12,
    "ShiftedPower": paper.shifted_power,
}


def literal_iterates(solver, A, y, k, depth, options):
    if solver in BASELINES:
        stages = {"stages": depth} if solver == "StOMP" else {}
        step = getattr(transcriptions, solver.lower())
        return transcriptions.iterates(step, A, y, k, depth, **options, **stages)
    mean = options["mean"] and MEANS[options["mean"][0]](*map(np.asarray, options["mean"][1:]))
    (A, y), stretch = paper.augmented(A, y, options["ridge"]), np.sqrt(1 + options["ridge"])
    settings = options["gamma"], options["beta"], mean, options["nonneg"]
    return paper.dtam(A / stretch, y, k, depth, *settings)[0] / stretch


def check_against_the_definition(solver, seed):
    rng = np.random.default_rng([seed, 0, *solver.encode()])
    draw, m, batch = drawer(rng, rng.random() < 0.25), rng.integers(20, 50), rng.choice([1, 2])
    k, n = int(rng.integers(1, m // 4)), rng.integers(m, 2 * m)
    depth = k if solver == "OMP" else int(rng.integers(1, 5 if solver in BASELINES else 12))
    group = 3 if rng.random() < 0.15 else 1  # So many samples in a row have the same matrix.
    A = draw(batch, m, n).repeat(group, 0) if group > 1 or rng.random() < 0.25 else draw(m, n)
    batch *= group
    x = draw(batch, n) * (rng.random((batch, n)) < 2 * k / n)
    y = (A @ x[..., None])[..., 0] + draw(batch, m)
    A = A * 10 ** rng.uniform(-2, 2, n)
    mask = rng.random((batch, m)).argsort() >= m // 5 if rng.random() < 0.25 else None
    options = random_baseline(rng, solver, k, n) if solver in BASELINES else random_layers(rng, k)
    if options.get("gamma") == 1:  # Round-off decides whether the last column counts.
        options["gamma"] = 0.999
    if solver not in BASELINES:
        options |= random_objective(rng, np.iscomplexobj(y), least_ridge=1e-3)
    length = {} if solver == "OMP" else {"depth": depth}
    given, shape = (A[::group, None], (-1, group, m)) if group > 1 else (A, y.shape)
    net = build(given, solver, k=k, early_stop=False, **length, **options)
    with patch("dtam_torch.engine.groups.FEWEST_ENTRIES", 0):
        out = net.solve(
            y.reshape(shape), mask=mask if mask is None else mask.reshape(shape), history=True
        )
    found = out.history.x.reshape(-1, batch, n).numpy()
    for row in range(batch):
        rows = slice(None) if mask is None else mask[row]
        matrix = (A[row] if A.ndim > 2 else A)[rows]
        norms = np.linalg.norm(matrix, axis=0)
        try:
            expected = literal_iterates(solver, matrix / norms, y[row, rows], k, depth, options)
        except AssertionError as error:  # DAQP gives up on a few of ROTP's singular QPs.
            last = found[-1, row]
            tolerance, ridge = 100 * np.finfo(last.dtype).eps, options.get("ridge", 0)
            check_fit(matrix, y[row, rows], last, None, tolerance, ridge=ridge)
            return str(error)
        # StOMP's definition is silent on more columns than there are rows.
        defined = np.count_nonzero(expected, axis=1) < len(matrix)
        gaps = abs(found[:, row] * norms - expected)[defined]
        assert (gaps <= 1e-8 * np.linalg.norm(y[row])).all()
    return ""
