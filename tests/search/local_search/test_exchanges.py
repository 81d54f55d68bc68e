"""The local search, in both its forms: against brute force, and against each other."""

import _thread
import threading
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from dtam_torch.core import supports
from dtam_torch.kernel.cpu.local_search import driver
from dtam_torch.kernel.cpu.runtime import threads
from dtam_torch.operators import DCT, Subsample
from dtam_torch.search.local_search import exchanges
from dtam_torch.search.local_search.exchanges import local_search
from tests.devices import LikeMPS
from tests.search.local_search.local_optima import check, coherent, draw, normal, problem_of

both_forms = pytest.mark.parametrize("compiled", [True, False], ids=["kernel", "pytorch"])


def noisy(count=6, dtype="float64", m=24, n=50):
    rng = np.random.default_rng(0)
    return coherent(rng, dtype, m, n), normal(rng, dtype, count, m)


def dense(found, n):
    snapshots = len(found.values) // len(found.support)
    return supports.scatter(found.values, found.support.repeat_interleave(snapshots, 0), n)


@pytest.mark.parametrize("seed", range(16))
def test_both_forms_reach_the_same_optimum_and_brute_force_agrees(seed):
    problem, k, options = draw(seed)
    kernel, pytorch = (local_search(problem, k, **options, compiled=c) for c in (True, False))
    check(problem, kernel, k, **options)
    check(problem, pytorch, k, **options)
    assert_close(kernel.misfit, pytorch.misfit, rtol=1e-2, atol=1e-9)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("float64", {}),
        ("float64", {"nonneg": True, "detours": 1, "restarts": 1}),
        ("float64", {"penalty": torch.tensor(0.03), "restarts": 3}),
        ("complex128", {"snapshots": 2, "detours": 2}),
    ],
)
def test_both_forms_make_the_same_moves(dtype, options):
    problem = problem_of(*noisy(40, dtype))
    kernel, pytorch = (local_search(problem, 9, **options, compiled=c) for c in (True, False))
    assert (kernel.iterations > supports.size(kernel.support)).any()
    assert_close(dense(kernel, 50), dense(pytorch, 50))
    assert_close(kernel.iterations, pytorch.iterations)
    assert_close(kernel.best_gain, pytorch.best_gain)
    for name in ("inflation", "competitor", "exchange_gain"):
        assert_close(
            *(supports.scatter(getattr(f, name), f.support, 50) for f in (kernel, pytorch))
        )


@both_forms
def test_an_exact_fit_keeps_only_its_columns_and_names_a_duplicate(compiled):
    A = noisy(dtype="float32")[0]
    A[:, 45] = -3 * A[:, 5]
    problem = problem_of(A, A[:, [5, 20, 33]] @ np.float32([1, 2, 1e-3]))
    found = local_search(problem, 8, torch.tensor([[5, 45, 1, 5, 9]]), compiled=compiled)
    assert sorted(found.support[0].tolist()) == [-1] * 5 + [5, 20, 33] and found.misfit < 1e-13
    duplicated = found.support == 5
    assert found.competitor[duplicated] == 45 and found.exchange_gain[duplicated] == 0
    assert (found.exchange_gain[~duplicated] < -1e-9).all()


@both_forms
def test_values_are_more_accurate_than_the_gram_matrix(compiled):
    A = coherent(np.random.default_rng(0), "float32", 40, 8, rho=0.9997)
    problem = problem_of(A, A.sum(1))
    found = local_search(problem, 8, torch.arange(8)[None], moves=False, compiled=compiled)
    assert found.inflation.max() > 2000 and found.iterations == 0
    assert_close(problem.to_user_scale(dense(found, 8)), torch.ones(1, 8), rtol=0, atol=2e-4)


@both_forms
def test_columns_too_correlated_for_the_precision_never_spoil_a_start(compiled):
    rng = np.random.default_rng(0)
    A = np.exp(-(np.subtract.outer(np.linspace(0, 1, 50), np.linspace(0, 1, 200)) ** 2) * 20)
    problem = problem_of(A.astype("float32"), np.float32(rng.random((40, 200)) ** 30 @ A.T))
    first = local_search(problem, 10, compiled=compiled)
    again = local_search(problem, 14, first.support, compiled=compiled)
    assert (again.misfit <= first.misfit * 1.01 + 1e-10).all() and again.misfit.median() < 1e-5
    residual = problem.y - problem.measure(dense(again, 200))
    assert_close(again.misfit.sqrt(), residual.norm(dim=-1), rtol=0.01, atol=1e-5)


@both_forms
def test_the_search_continues_after_a_start_drops_a_near_duplicate(compiled):
    A = noisy(dtype="float32")[0]
    A[:, 1] = A[:, 0] + 0.01 * A[:, 10]
    problem = problem_of(A, A[:, 20:40].T + A[:, :1].T)
    found = local_search(problem, 2, torch.arange(3).expand(20, -1), compiled=compiled)
    assert found.misfit.max() < 1e-10


@both_forms
def test_each_sample_may_have_its_own_limit(compiled):
    problem, limits = problem_of(*noisy(3)), [0, 5, 2]
    start = torch.arange(4).expand(3, -1)
    found = local_search(problem, torch.tensor(limits), start, compiled=compiled)
    assert supports.size(found.support).tolist() == limits
    for sample, k in enumerate(limits):
        expected = local_search(problem, k, start, compiled=compiled)
        assert_close(dense(found, 50)[sample], dense(expected, 50)[sample])


@both_forms
@pytest.mark.parametrize("effort", ["detours", "restarts"])
def test_more_effort_never_loses_and_often_gains(compiled, effort):
    problem = problem_of(*noisy(60))
    plain, longer = (local_search(problem, 6, **{effort: d}, compiled=compiled) for d in (0, 2))
    assert (longer.misfit <= plain.misfit).all() and (longer.misfit < 0.99 * plain.misfit).sum() > 3


@both_forms
def test_with_room_for_all_columns_nonneg_is_non_negative_least_squares(compiled):
    from scipy.optimize import nnls

    A, y = noisy(n=20)
    problem = problem_of(A, y)
    found = local_search(problem, 20, nonneg=True, compiled=compiled)
    assert_close(
        problem.to_user_scale(dense(found, 20)).numpy(), np.stack([nnls(A, v)[0] for v in y])
    )


@both_forms
def test_each_snapshot_is_non_negative_on_the_shared_support(compiled):
    A = noisy()[0]
    x = np.zeros((3, 50))
    x[:, [4, 30]] = [[1, 2], [2, 1], [1, -0.1]]
    problem = problem_of(A, x @ A.T)
    found = local_search(problem, 2, snapshots=3, nonneg=True, compiled=compiled)
    estimate = problem.to_user_scale(dense(found, 50)).numpy()
    assert_close(estimate[:2], x[:2])
    assert np.flatnonzero(estimate[2]).tolist() == [4] and found.misfit > 1e-4


def test_a_result_depends_on_no_batch_thread_or_table(monkeypatch):
    A, y = noisy(70, "float32")
    whole = local_search(problem_of(A, y), 7, compiled=True)
    problem = problem_of(A, y)
    alone = local_search(problem.select(torch.tensor([37])), 7, compiled=True)
    assert all(torch.equal(vars(whole)[name][37:38], own) for name, own in vars(alone).items())
    monkeypatch.setattr(threads, "_LEAST_THREAD_WORK", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    for table_bytes in (2**28, 6000, 600):
        monkeypatch.setattr(driver, "LARGEST_GRAM_BYTES", table_bytes)
        assert_close(
            vars(local_search(problem_of(A, y), 7, compiled=True)), vars(whole), rtol=0, atol=0
        )


def test_pytorch_supports_operators_gram_matrices_and_other_devices_in_chunks(monkeypatch):
    monkeypatch.setattr(exchanges, "_CPU_CHUNK", 1000)
    operator = Subsample(50, np.random.default_rng(0).permutation(50)[:24])
    operator, y = operator @ DCT(50), noisy(dtype="float32")[1]
    A = operator.to_dense(torch.float32)
    expected = dense(local_search(problem_of(A, y), 5, compiled=True), 50)
    for problem in (problem_of(operator, y), problem_of(A, y, with_gram=True)):
        with LikeMPS():
            found = local_search(problem, 5, compiled=False)
        assert_close(dense(found, 50), expected)


@both_forms
def test_a_matrix_may_leave_its_scaling_to_the_problem(compiled):
    A, y = noisy()
    problem = problem_of(A, y)
    raw = replace(problem.dictionary, operator=type(problem.dictionary.operator)(torch.tensor(A)))
    unscaled = replace(problem, dictionary=raw, column_scale=1 / problem.column_norms)
    assert_close(*(dense(local_search(p, 5, compiled=compiled), 50) for p in (problem, unscaled)))


@both_forms
@pytest.mark.parametrize("masked", [False, True])
def test_a_working_set_is_searched_as_a_matrix_of_its_columns(compiled, masked):
    A, y = noisy(dtype="complex128")
    mask = np.arange(24) != np.arange(6)[:, None] if masked else None
    columns = torch.rand(6, 50, generator=torch.manual_seed(0)).argsort()[:, :20]
    columns[:, 3] = supports.EMPTY
    own = A.T[columns].swapaxes(1, 2) * (columns != supports.EMPTY).numpy()[:, None]
    found = local_search(problem_of(A, y, mask), 5, working_sets=columns, compiled=compiled)
    check(problem_of(own, y, mask), found, 5)


def test_a_masked_start_whose_columns_share_a_place_in_the_cache():
    rng = np.random.default_rng(0)
    A, y = coherent(rng, "float64", 20, 200), normal(rng, "float64", 2, 20)
    problem, start = problem_of(A, y, rng.random((2, 20)) < 0.7), torch.tensor([[0, 64, 0]] * 2)
    check(
        problem, local_search(problem, 3, start=start, moves=False, compiled=True), 3, moves=False
    )


def test_snapshots_may_differ_in_their_masks():
    A, y = noisy(m=12, n=20)
    A[:, 3] = np.arange(12) == 0
    y[:, 0] += 20
    problem = problem_of(A, y, np.arange(12) != np.arange(6)[:, None])
    found = local_search(problem, 3, snapshots=3)
    assert 3 in found.support[0]
    check(problem, found, 3, snapshots=3)


def test_ctrl_c_stops_one_sample_that_would_take_minutes():
    problem = problem_of(*noisy(1, m=800, n=2000))
    local_search(problem, 1, compiled=True)
    before = set(threading.enumerate())
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        local_search(problem, 700, restarts=2000, compiled=True)
    for thread in set(threading.enumerate()) - before:
        thread.join(20)
        assert not thread.is_alive()
