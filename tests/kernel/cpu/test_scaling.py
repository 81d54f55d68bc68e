"""The kernel scales in its own fused loops, and must agree with the layers' scaling."""

import pytest
import torch
from torch.testing import assert_close

from dtam_torch import DTAMNet
from dtam_torch.core.dictionary import Dictionary
from dtam_torch.core.scaling import normalise
from dtam_torch.kernel.cpu.dtam import network_driver
from dtam_torch.operators import Dense
from tests.problems import gaussian

pytestmark = pytest.mark.parametrize(
    ("dtype", "decades"), [(torch.float32, 30), (torch.float64, 250)]
)


def spread(count, dtype, decades):
    """Factors whose squares leave the dtype's range at both ends, and one zero."""
    factors = torch.logspace(-decades, decades, count, dtype=dtype)
    factors[1] = 0
    return factors


def test_columns_and_measurements_get_the_same_norms(monkeypatch, dtype, decades):
    A, _, y = gaussian(37, 90, 3, batch=21, dtype=dtype)
    A, y = A * spread(90, dtype, decades), y * spread(21, dtype, decades)[:, None]
    prepared, prepare = [], network_driver._prepare
    monkeypatch.setattr(network_driver, "_prepare", lambda *a: prepared.append(a[1]) or prepare(*a))
    out = DTAMNet(A, 3, tol=torch.finfo(dtype).max, backend="compiled").solve(y)

    relative = {"rtol": 8 * torch.finfo(dtype).eps, "atol": 0}
    expected, (shared,) = Dictionary.of(Dense(A), y), prepared
    atoms = torch.from_numpy(shared.atoms).view(shared.setup[0]["row_length"], -1)
    assert_close(atoms[:90, :37].T, expected.operator.matrix, **relative)
    assert_close(torch.from_numpy(shared.norms).to(dtype), expected.norms, **relative)
    assert_close(out.residual_norm, normalise(y)[1], **relative)


def test_a_mask_leaves_the_same_columns(dtype, decades):
    # Sample i keeps the share shares[i] of the one column, on both sides of the cut at √eps.
    shares = torch.finfo(dtype).eps ** 0.5 * torch.tensor([0, 0.9, 1.1, 100], dtype=dtype)
    A = torch.cat([shares, shares.new_ones(1)])[:, None] * 10.0 ** -(decades // 2)
    y, mask = A.new_ones(5), torch.eye(4, 5, dtype=torch.bool)
    kernel, layers = (
        DTAMNet(A, 1, backend=backend)(y.expand(4, 5), mask=mask)
        for backend in ("compiled", "torch")
    )
    assert_close(kernel, layers)
    assert (kernel[:, 0] != 0).tolist() == [False, False, True, True]


@pytest.mark.parametrize("masked", [False, True])
def test_a_warm_start_of_any_size_gives_the_same_columns(dtype, decades, masked):
    A, x, y = gaussian(40, 90, 5, batch=21, dtype=dtype)
    mask = (torch.arange(40) + torch.arange(21)[:, None]) % 7 > 0 if masked else None
    x0 = x * spread(21, dtype, decades)[:, None]
    kernel, layers = (
        DTAMNet(A, 5, backend=backend).solve(y, x0=x0, mask=mask)
        for backend in ("compiled", "torch")
    )
    assert_close(kernel.x, layers.x)
    assert kernel.iterations.nonzero().tolist() == layers.iterations.nonzero().tolist() == [[1]]
