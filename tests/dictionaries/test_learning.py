import numpy as np
import pytest
import torch
from torch.testing import assert_close

from dtam_torch import dictionaries, learn_dictionary
from dtam_torch.search.local_search import exchanges
from tests.devices import LikeMPS
from tests.dictionaries.planted import planted, share_found


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_it_finds_planted_atoms(dtype):
    A, Y = planted(16, 24, 3, 2000, dtype)
    learned = learn_dictionary(Y, 24, 3, steps=60)
    assert learned.dtype == getattr(torch, dtype) and share_found(A, learned) > 0.8
    assert_close(learned.norm(dim=0), torch.ones(24, dtype=learned.real.dtype))


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_the_update_for_many_atoms_finds_planted_ones_and_keeps_no_square(dtype, monkeypatch):
    monkeypatch.setattr(dictionaries, "_MOST_EXACT", 16)
    A, Y = planted(32, 64, 3, 4000, dtype)
    signals = dictionaries.SignalSampler(torch.tensor(Y), 64)
    learner = dictionaries.Learner.starting(signals, 64, 60, 0)
    learner.learn(signals, 3, 60)
    assert share_found(A, learner.atoms.T) > 0.8
    assert learner.code_sums.numel() + learner.signal_sums.numel() == 64


def test_thousands_of_atoms_fit_new_signals_better_than_sampled_ones():
    Y, held_out = torch.tensor(planted(24, 400, 3, 20_000)[1]).split(19_000)
    misfits = [
        (dictionaries.encode(atoms, held_out, 2) @ atoms - held_out).norm()
        for atoms in (learn_dictionary(Y, 2048, 2, steps=3).T, Y[:2048])
    ]
    assert misfits[0] < misfits[1]


def test_non_negative_codes_find_the_atoms_with_their_signs():
    A, Y = planted(16, 24, 3, 2000, nonneg=True)
    learned = learn_dictionary(Y, 24, 3, steps=60, nonneg=True)
    assert ((A.T @ learned.numpy()).max(1) > 0.99).mean() > 0.8


def test_given_atoms_are_refined_in_their_places_and_zero_ones_are_drawn():
    A, Y = planted(32, 48, 8, 2000)
    init = torch.tensor(A + 0.05 * np.random.default_rng(1).standard_normal(A.shape)) * 1e100
    kept = init.clone()
    learned = learn_dictionary(Y, 48, 8, steps=4, init=init)
    assert learned.dtype == torch.float32 and torch.equal(init, kept)
    assert (learned * torch.tensor(A)).sum(0).min() > 0.99
    drawn = learn_dictionary(Y, 48, 8, steps=1)
    assert_close(learn_dictionary(Y, 48, 8, steps=1, init=0 * init), drawn)


def test_leading_axes_are_flattened_and_each_step_is_reported():
    Y, shares = planted(8, 12, 2, 300)[1], []
    found = learn_dictionary(Y.reshape(3, 10, 10, 8), 12, 2, steps=4, progress=shares.append)
    assert torch.equal(found, learn_dictionary(Y, 12, 2, steps=4))
    assert shares == [0.25, 0.5, 0.75, 1]
    for name in ("progress", "nonneg"):
        with pytest.raises(TypeError, match=f"{name} must be"):
            learn_dictionary(Y, 12, 2, **{name: "yes"})


def test_it_finds_the_atoms_of_dense_codes():
    A, Y = planted(64, 128, 16, 20_000)
    assert share_found(A, learn_dictionary(Y, 128, 16)) > 0.9


def test_unused_and_duplicate_atoms_are_replaced():
    A, Y = planted(16, 24, 2, 2000)
    signals = dictionaries.SignalSampler(torch.tensor(np.pad(Y, ((0, 0), (0, 1)))), 24)
    learner = dictionaries.Learner.starting(signals, 24, 60, 0)
    learner.atoms = torch.tensor(np.pad(A.T, ((0, 0), (0, 1))))
    learner.atoms[:8], learner.atoms[8] = torch.eye(17)[-1], learner.atoms[9]
    learner.learn(signals, 2, 60)
    assert share_found(A, learner.atoms[:, :16].T) > 0.8


def test_a_few_strong_signals_outweigh_many_faint_ones():
    Y = torch.cat([torch.tensor([[0.0, 1e4]]), torch.tensor([[1.0, 0.0]]).expand(50_000, -1)])
    with pytest.warns(UserWarning, match="1 of the 50001 signals"):
        assert learn_dictionary(Y, 1, 1, steps=20)[1, 0].abs() > 0.99


@pytest.mark.parametrize("value", [-9999, 9.97e36])
def test_one_no_data_cell_is_named_and_costs_only_a_few_atoms(value):
    A, Y = planted(24, 32, 3, 4000)
    Y[9, 0] = value
    with pytest.warns(UserWarning, match="1 of the 4000 signals, such as number 9,"):
        assert share_found(A, learn_dictionary(Y, 32, 3, steps=60)) > 0.75


@pytest.mark.parametrize(("count", "value"), [(3, 100), (40, 40), (2500, -9999)])
def test_many_outliers_warn(count, value):
    Y = planted(24, 32, 3, 4000)[1]
    Y[np.arange(count), np.arange(count) % 24] = value
    with pytest.warns(UserWarning, match=f"{count} of the 4000 signals"):
        learn_dictionary(Y, 32, 3, steps=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("faint", [0, 1e-7])
def test_flat_patches_and_a_wide_range_of_norms_do_not_warn(faint):
    Y = planted(24, 32, 3, 4000)[1]
    learn_dictionary(Y * np.geomspace(1e-6, 1, 4000)[:, None], 32, 3, steps=1)
    learn_dictionary(np.concatenate([Y[:800], faint * Y[800:]]), 32, 3, steps=1)


@pytest.mark.filterwarnings("error")
def test_binary_signals_with_a_nearly_blank_one_do_not_warn():
    Y = 1.0 * (np.random.default_rng(0).random((500, 100)) < 0.5)
    Y[0, 1:], Y[0, 0] = 0, 1
    assert learn_dictionary(Y, 8, 2, steps=1).shape == (100, 8)


def test_no_signal_gets_more_than_an_atoms_share_of_the_draws():
    weights = dictionaries._draw_weights(np.r_[1e300, 1e9, 1e4, 4, np.ones(5000), 0], 20)
    assert_close(weights[:3] / weights.sum(), np.full(3, 1 / 20))
    assert_close(weights[3:], np.r_[8, np.ones(5000), 0])


def test_the_seed_alone_decides_and_no_scale_matters():
    Y = torch.tensor(planted(8, 12, 2, 300)[1])
    before, kept = torch.get_rng_state(), Y.clone()
    first = learn_dictionary(Y, 12, 2, steps=6)
    assert torch.equal(before, torch.get_rng_state()) and torch.equal(Y, kept)
    assert not torch.allclose(first, learn_dictionary(Y, 12, 2, steps=6, seed=1))
    for scale in (1, 2.0**-100, 2.0**100):
        assert torch.equal(learn_dictionary(scale * Y, 12, 2, steps=6), first)
    with torch.autocast("cpu"):
        again = learn_dictionary(Y.requires_grad_(), 12, 2, steps=6)
    assert torch.equal(again, first) and not again.requires_grad


@pytest.mark.parametrize(
    ("Y", "n", "k"),
    [
        ([[1, 2, 3]], 5, 2),
        (np.eye(4, dtype=np.float16)[[0, 0, 1]] * [[1], [0], [1]], 4, 4),
        (torch.ones(9, 1, dtype=torch.bfloat16), 3, 1),
        (np.arange(40.0).reshape(10, 4), 2, 2),
    ],
)
def test_data_of_low_rank_is_fitted_by_unit_atoms(Y, n, k):
    A = learn_dictionary(Y, n, k, steps=30)
    Y = torch.as_tensor(Y).to(A.dtype)
    assert_close(A.norm(dim=0), A.new_ones(n))
    assert (dictionaries.encode(A.T, Y, k) @ A.T - Y).norm() < 0.01 * Y.norm()


@pytest.mark.parametrize("phase", [1, 0.6 + 0.8j])
def test_it_runs_without_the_kernel_and_without_float64(phase, monkeypatch):
    Y = phase * planted(8, 12, 2, 100)[1]
    expected = learn_dictionary(Y, 12, 2, steps=5)
    monkeypatch.setattr(exchanges, "_by_kernel", lambda *_: None)
    with LikeMPS():
        found = learn_dictionary(Y, 12, 2, steps=5)
    assert (expected.mH @ found).abs().amax(0).median() > 0.99


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Y": np.ones(4)}, r"Y must be \(count, m\)"),
        ({"init": np.ones((6, 4))}, r"\(4, 6\), not \(6, 4\).*pass init.T"),
        ({"init": np.full((4, 6), np.nan)}, r"init\[0, 0\] is nan"),
        ({"init": np.ones((4, 6), complex)}, "init is complex but Y is real"),
        ({"Y": np.ones((3, 4), complex), "nonneg": True}, "nonneg=True needs real data"),
        ({"Y": np.ones((0, 4))}, "at least one axis and one entry"),
        ({"Y": np.zeros((3, 4))}, "all zeros"),
        ({"Y": [[1, 2], [3, np.nan]]}, r"Y\[1, 1\] is nan"),
        ({"Y": np.full((3, 4), 3e38, np.float32)}, "beyond the range of torch.float32"),
        ({"n": 0}, "n must be an integer"),
        ({"k": 5}, "k must be an integer from 1 to 4"),
        ({"k": 1.5}, "k must be an integer"),
        ({"steps": 0}, "steps must be"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        learn_dictionary(**{"Y": np.ones((3, 4)), "n": 6, "k": 2} | changes)
