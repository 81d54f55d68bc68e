"""Training on a user's own matrix, signals and measurements."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.io import savemat
from scipy.sparse import csc_matrix

from dtam_torch import DTAMNet
from dtam_torch.checkpoints import load_network
from dtam_torch.training.arrays import ArrayData
from dtam_torch.training.cli import main
from dtam_torch.training.recovery import ArrayRecovery
from tests.problems import relative_error
from tests.training.support import QUIET, checkpoint_in, write_problem

FIT = ["fit", "--config=arrays", "--model.k=3", "--model.depth=2", "--trainer.max_epochs=1", *QUIET]
FIT += ["--data.steps_per_epoch=2", "--trainer.log_every_n_steps=1", "--export=net.pt"]
OWN = ["--model.matrix=own.npz", "--data.x=own.npz"]


def test_a_score_learns_where_the_nonzeros_are():
    A, x, y = write_problem("all.npz", count=300)
    np.savetxt("A.csv", A, delimiter=",")
    np.save("x.npy", x[:200])
    longer = ["--data.steps_per_epoch=30", "--model.depth=4", "--model.score_learning_rate=0.05"]
    assert main([*FIT, "--model.matrix=A.csv", "--data.x=x.npy", *longer]) == 0
    plain = DTAMNet(A, 3, depth=4, gamma=0.7, backend="torch")
    errors = [
        relative_error(net(y[200:]), torch.tensor(x[200:]))
        for net in (load_network("net.pt"), plain)
    ]
    assert errors[0].mean() < errors[1].mean() / 2


def test_measurements_in_another_order_draw_a_warning(capsys):
    _, _, y = write_problem("own.npz")
    noise = np.random.default_rng(0).standard_normal(y.shape)
    for given, warns in [(y + 0.3 * y.std() * noise, False), (y[::-1], True)]:
        np.save("y.npy", given)
        assert main([*FIT, *OWN, "--data.y=y.npy"]) == 0
        assert ("y is far from Ax" in capsys.readouterr().err) == warns


@pytest.mark.parametrize("rate", [0, 0.1])
def test_resuming_with_another_matrix_is_refused(capsys, rate):
    np.save("other.npy", write_problem("own.npz")[0][:, ::-1])
    fit = [*FIT, *OWN, f"--model.matrix_learning_rate={rate}"]
    assert main(fit) == 0
    resume = [f"--ckpt_path={checkpoint_in(Path('runs/arrays'))}", "--trainer.max_epochs=2"]
    assert main([*fit, *resume, "--model.matrix=other.npy"]) == 1
    assert "began with another matrix" in capsys.readouterr().err


def test_matlabs_complex_columns_and_sparse_matrix():
    A, x, _ = write_problem("own.npz")
    A = A * np.exp(1j * np.arange(A.size).reshape(A.shape))
    savemat("p.mat", {"Phi": csc_matrix(A), "X": x.T, "Y": A @ x.T})
    files = ["--model.matrix=p.mat:Phi", "--data.x=p.mat:X", "--data.y=p.mat:Y"]
    assert main([*FIT, *files, "--data.signals=columns"]) == 0
    np.testing.assert_allclose(load_network("net.pt").A, A, rtol=1e-6)


def test_pairs_stay_together_and_none_is_on_both_sides():
    np.savez("own.npz", x=np.arange(1, 11)[:, None] * [1, 0], y=np.arange(1, 11)[:, None] * [-1])
    data = ArrayData("own.npz", "own.npz", validation=0.3)
    training, validation = ([data.sample(i, side) for i in range(120)] for side in (False, True))
    assert all(sample.clean[0] == -sample.measured[0] for sample in training + validation)
    training, validation = ({int(s.clean[0]) for s in side} for side in (training, validation))
    assert len(validation) == len(data.val_dataloader().dataset) == 3
    assert sorted([*training, *validation]) == list(range(1, 11))


def test_given_measurements_are_used_as_they_are():
    np.savez("own.npz", A=np.eye(3), x=np.ones((5, 3)), y=np.full((5, 3), 2))
    samples = next(iter(ArrayData("own.npz", "own.npz").val_dataloader()))
    estimate = ArrayRecovery("own.npz", 3, snr=0).restore(samples).estimate
    torch.testing.assert_close(estimate, 2 * samples.clean)


@pytest.mark.parametrize(
    ("array", "key", "message"),
    [
        (np.ones((40, 23)), "data.x", "a signal needs 24 entries"),
        (np.ones((24, 24)), "data.x", "pass --data.signals rows"),
        (np.ones((1, 24)), "data.x", "two signals or more"),
        (np.ones(24), "data.x", "expected a table"),
        (np.eye(40, 24), "data.x", "signal 25 is all zeros"),
        (np.ones((39, 10)), "data.y", "has 40 signals and bad.npy has 39"),
        (np.ones((40, 9)), "data.y", "a signal has 9 measurements"),
        (np.diag([1, np.nan]), "model.matrix", "row 2, column 2 is NaN"),
        (np.diag([1e300, 1]), "model.matrix", "too large for single precision"),
        (np.full((10, 24), 1e-50), "model.matrix", "too small for single precision"),
        (np.full((40, 24), 1e-50), "data.x", "too small for single precision"),
    ],
)
def test_mistakes_are_named(array, key, message):
    write_problem("own.npz")
    np.save("bad.npy", array)
    files = {"model.matrix": "own.npz", "data.x": "own.npz", key: "bad.npy"}
    with pytest.raises(ValueError, match=message):
        data = ArrayData(files["data.x"], files.get("data.y"))
        ArrayRecovery(files["model.matrix"], 3).restore(next(iter(data.val_dataloader())))


@pytest.mark.parametrize("pairs", [False, True])
def test_the_scale_of_signals_and_matrix_does_not_matter(capsys, pairs):
    A, x, _ = write_problem("own.npz")
    scales = 2.0 ** np.random.default_rng(0).choice([-90, 0, 70], (len(x), 1))
    layers = []
    for matrix, signals in [(A, x), (A, scales * x), (2.0**70 * A, 2.0**-90 * x)]:
        np.savez("own.npz", A=matrix, x=signals, y=signals @ matrix.T)
        assert main([*FIT, *OWN, *["--data.y=own.npz"] * pairs]) == 0
        layers.append(load_network("net.pt").layers.state_dict())
    torch.testing.assert_close(layers[1:], layers[:1] * 2)
    assert "warning" not in capsys.readouterr().err
    with pytest.raises(ValueError, match="Adam cannot train a matrix of that scale"):
        ArrayRecovery("own.npz", 3, matrix_learning_rate=0.01)


def test_an_export_never_replaces_the_data(capsys):
    write_problem("own.npz")
    assert main([*FIT, *OWN, "--export=own.npz"]) == 1
    assert "would overwrite an input" in capsys.readouterr().err
