"""What the Triton kernel refuses, its check of itself, and its QP inside the layers."""

import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from dtam_torch import DTAMNet, means
from dtam_torch.kernel import dispatch
from dtam_torch.kernel.gpu import route, self_check
from dtam_torch.kernel.gpu.variants import Variant
from tests.problems import gaussian


@pytest.mark.parametrize(
    ("options", "call", "cause"),
    [
        ({}, lambda y: {"y": y + 0j}, "real data"),
        ({}, lambda y: {"y": y, "mask": y > 0}, "mask"),
        ({"mean": means.Norm(2)}, lambda y: {"y": y}, "default mean"),
        ({"gamma": 1.0}, lambda y: {"y": y}, "520 candidates"),
        ({"learnable": True}, lambda y: {"y": y}, "no_grad"),
    ],
)
def test_what_it_cannot_serve_is_named(options, call, cause, device):
    A = torch.ones(260, 600, device=device)
    with pytest.raises(ValueError, match=f'backend="triton" cannot serve.*{cause}'):
        DTAMNet(A, 260, depth=1, backend="triton", **options).to(device)(**call(A[:, 0]))


def test_without_triton_or_its_interpreter(monkeypatch):
    net = DTAMNet(torch.eye(3), 1, backend="triton")
    monkeypatch.setattr(route, "_is_interpreted", lambda: False)
    with pytest.raises(ValueError, match="TRITON_INTERPRET=1"):
        net(torch.ones(3))
    monkeypatch.setattr(route, "_has_triton", lambda: False)
    with pytest.raises(ValueError, match="needs Triton"):
        net(torch.ones(3))


@pytest.mark.parametrize("qp", [False, True])
def test_the_kernel_passes_its_own_check(qp, device):
    y = torch.ones(5, 35, device=device)
    assert self_check.failure(Variant.of(y, 35, 16), y.dtype, y.device, qp) is None


def broken(*arguments, **options):
    raise OSError("no C compiler")


@pytest.mark.parametrize(("fault", "cause"), [("build", "no C compiler"), ("wrong", "differ")])
def test_a_variant_that_fails_its_check_is_not_used(fault, cause, device, monkeypatch):
    from dtam_torch.kernel.gpu import driver

    A, _, y = gaussian(10, 20, 2, batch=2, dtype=torch.float32)
    A, y = A.to(device), y.to(device)
    expected = DTAMNet(A, 2, depth=2, backend="torch")(y)

    def wrong(variant, plan, batch, *rest, **options):
        x = batch.y.new_ones(len(batch), plan.operator.shape[1])
        return driver.Outcome(x, x, x, x, sound=True)

    monkeypatch.setattr(driver, "solve", {"build": broken, "wrong": wrong}[fault])
    monkeypatch.setattr(route, "failure", self_check.failure.__wrapped__)
    monkeypatch.setattr(route, "_is_compiled_for", lambda y: True)
    monkeypatch.setattr(dispatch, "_on_gpu", lambda backend, y: True)
    route._warn_once.cache_clear()
    with pytest.warns(RuntimeWarning, match=f"cannot use its GPU kernel.*{cause}"):
        assert_close(DTAMNet(A, 2, depth=2)(y), expected)
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeError, match=cause):
        DTAMNet(A, 2, depth=2, backend="triton")(y)


@pytest.mark.parametrize("solved", [True, False])
def test_the_layers_call_its_qp_for_the_same_iterates_and_gradients(solved, device, monkeypatch):
    from dtam_torch.kernel.gpu import driver

    A, _, y = gaussian(24, 40, 5, batch=3, noise=0.3, dtype=torch.complex128)
    A, y, calls, solve = A.to(device), y.to(device), [], driver.solve_qps

    def counted(variant, qp):
        calls.append(len(qp.linear))
        if solved:
            return solve(variant, qp)
        return torch.zeros_like(qp.linear), torch.ones_like(qp.total, dtype=torch.bool)

    def step(backend):
        net = DTAMNet(A, 4, depth=2, gamma=0.7, learnable=True, backend=backend).to(device)
        x = net(y)
        return x, torch.autograd.grad(x.abs().sum(), net.layers[1].beta_logit)

    monkeypatch.setattr(driver, "solve_qps", counted)
    monkeypatch.setattr(route, "_is_compiled_for", lambda y: False)
    monkeypatch.setattr(dispatch, "with_compiled_steps", lambda plan, *_: route.with_qp(plan))
    assert_close(step("auto"), step("torch"))
    assert calls


def test_a_compiled_kernel_is_looked_up_once_for_a_call(device, monkeypatch):
    from dtam_torch.kernel.gpu import iteration

    refit, lookups = iteration.refit, []

    class Compiled:
        """It takes every argument by position, and no options."""

        def __init__(self, options):
            self.options = options

        def __getitem__(self, grid):
            return lambda *arguments: refit[grid](*arguments, **self.options)

    class Function:
        fn = refit.fn

        def __getitem__(self, grid):
            def run(*arguments, V, **options):
                lookups.append(grid)
                refit[grid](*arguments, V, **options)
                return Compiled(options)

            return run

    A, _, y = gaussian(10, 20, 3, batch=2, dtype=torch.float32)
    A, y = A.to(device), y.to(device)
    monkeypatch.setattr(iteration, "refit", Function())
    monkeypatch.setattr("dtam_torch.kernel.gpu.driver.is_interpreted", lambda: True)
    monkeypatch.setattr(route, "_is_compiled_for", lambda y: False)
    found, expected = (DTAMNet(A, 3, depth=3, backend=name)(y) for name in ("triton", "torch"))
    assert_close(found, expected)
    assert len(lookups) == 1


def output_of(*arguments):
    root = Path(__file__).parents[3]
    result = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd=root)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_it_compiles_for_nvidia_and_amd():
    table = output_of("-m", "benchmarks.solver.registers", "--workloads", "S5")
    for target in ("sm_80", "sm_90", "gfx942"):
        assert f"| S5 | {target} | refit |" in table


def test_the_gpu_check_runs_in_its_reduced_form_without_numba():
    code = (
        "import runpy, sys; sys.modules['numba'] = None; sys.argv[1:] = ['--device', 'cpu'];"
        "runpy.run_module('benchmarks.solver.gpu_check', run_name='__main__')"
    )
    report = output_of("-c", code)
    assert "3 of 3 checks passed" in report and "| Small | Kernel |" in report
