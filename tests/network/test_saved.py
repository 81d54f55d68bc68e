"""What earlier releases saved still opens, and means the same."""

from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from dtam_torch import DTAMNet

SAVED = Path(__file__).parent / "saved"


@pytest.fixture(scope="module")
def pickles():
    return torch.load(SAVED / "pickles_v1.pt", weights_only=False)


def test_a_network_and_its_state_dict():
    saved = torch.load(SAVED / "state_dict_v1.pt", weights_only=True)
    net = DTAMNet(torch.zeros(8, 12), 3, depth=3, learnable=True)
    net.load_state_dict(saved["state_dict"])
    pickled = torch.load(SAVED / "module_v1.pt", weights_only=False)
    with torch.no_grad():
        for module in (net, pickled):
            assert_close(module(saved["y"]), saved["x"])
            assert float(module.layers[1].gamma) == pytest.approx(0.7)


def test_every_operator(pickles):
    assert len(pickles["operators"]) == 13
    for operator, expected in pickles["operators"].values():
        assert_close(operator(pickles["x"]), expected)


def test_every_solver(pickles):
    assert len(pickles["solvers"]) == 7
    for solver, expected in pickles["solvers"].values():
        assert_close(solver(pickles["y"]), expected)


def test_a_recovery(pickles):
    recovery, expected = pickles["recovery"]
    found = {name: getattr(recovery, name) for name in expected}
    assert_close({**found, "history": recovery.history.x}, expected)
    assert repr(recovery).startswith("Recovery(")


def test_a_sparse_recovery():
    recovery, dense = torch.load(SAVED / "sparse_recovery_v1.pt", weights_only=False)
    assert_close(recovery.to_dense(), dense)
    assert recovery.indices.tolist() == [[1, 3], [0, 2]] and recovery.status.tolist() == [0, 0]
