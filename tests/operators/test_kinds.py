"""What is particular to one kind of operator."""

import numpy as np
import pytest
import scipy.fft
import scipy.sparse
import torch
from numpy.testing import assert_allclose
from torch import nn

from dtam_torch import DTAMNet
from dtam_torch.operators import (
    DCT,
    FFT,
    Dense,
    Gaussian,
    Hadamard,
    Sparse,
    Subsample,
    Wavelet,
    as_operator,
    blocks,
)
from tests.operators.catalogue import CATALOGUE, PlusRunningSum, cosine, normal


def test_dense_shares_memory_but_loading_leaves_the_users_array_alone():
    array = normal(4, 6)
    operator = Dense(array)
    assert np.shares_memory(operator.to_dense().numpy(), array)
    operator.load_state_dict(Dense(np.ones((4, 6))).state_dict())
    assert_allclose(operator.to_dense(), 1)
    assert_allclose(array, normal(4, 6))


def test_loading_keeps_the_parameter_that_an_optimiser_holds():
    parameter = nn.Parameter(torch.zeros(4, 6))
    operator = Dense(parameter)
    operator.load_state_dict(Dense(torch.ones(4, 6)).state_dict())
    assert operator.matrix is parameter and bool((parameter == 1).all())


def test_gaussian_is_seeded_with_unit_columns():
    matrix = Gaussian(200, 300, seed=4, dtype=torch.float64).to_dense()
    assert_allclose(matrix.norm(dim=0), 1)
    assert abs(float((matrix**4).mean()) * 200**2 - 3) < 0.15
    assert torch.equal(Gaussian(200, 300, seed=4).to_dense(), matrix.float())
    assert not torch.equal(Gaussian(200, 300, seed=5).to_dense(), matrix.float())
    with torch.device("meta"):
        wide = Gaussian(200, 300, dtype=torch.complex128).to_dense()
    assert_allclose(wide.norm(dim=0), 1)
    assert abs(float(wide.imag.square().sum()) / 300 - 0.5) < 0.02


@pytest.mark.parametrize("shape", [(1,), (2,), (7,), (16,), (5, 6)])
def test_the_dct_that_other_devices_run(shape):
    x, dct = normal(3, *shape, complex=True), DCT(shape)
    for inverse, reference in ((False, scipy.fft.dctn), (True, scipy.fft.idctn)):
        expected = reference(x, axes=range(1, x.ndim), norm="ortho")
        assert_allclose(dct._transform_by_fft(torch.from_numpy(x), inverse), expected, atol=1e-13)


def test_the_dct_under_function_transforms():
    x = torch.from_numpy(normal(6))
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        assert_allclose(jacobian(DCT(6))(x), cosine(6), atol=1e-14)


@pytest.mark.parametrize("n", [15, 1009, 3**7])
def test_a_dct_column_that_meets_no_weight_is_zero_in_single_precision(n):
    """The odd rows vanish in the middle column."""
    energy = DCT(n).column_energy(torch.arange(n).remainder(2).float())
    assert (energy == 0).nonzero().tolist() == [[n // 2]]


def test_subsample_takes_a_mask_of_any_shape():
    image = normal(4, 5)
    assert_allclose(Subsample(20, image > 0) @ image.ravel(), image[image > 0])


def test_sparse_sums_repeated_entries_and_leaves_its_input_alone():
    matrix = scipy.sparse.coo_array(([1, 2, 5], ([0, 0, 1], [1, 1, 0])), shape=(2, 3))
    assert_allclose(as_operator(matrix).column_energy(torch.ones(2)), [25, 9, 0])
    assert matrix.nnz == 3


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr, torch.sparse_csc], ids=str)
def test_torch_sparse_layouts(layout):
    matrix = torch.from_numpy(normal(4, 6)).relu()
    assert_allclose(as_operator(matrix.to_sparse(layout=layout)).to_dense(), matrix)


def test_a_sparse_parameter_trains():
    parameter = nn.Parameter(torch.eye(3).to_sparse())
    operator, optimiser = Sparse(parameter), torch.optim.SGD([parameter], lr=0.5)
    x = torch.tensor([1.0, 2.0, 3.0])
    operator(x).sum().backward()
    optimiser.step()
    assert_allclose(operator(x).detach(), (1 - 0.5 * x) * x)


def test_a_sparse_matrix_that_needs_gradients():
    values, y = normal(4, 6, complex=True) * (normal(4, 6) > 0), normal(4, complex=True)
    sparse = torch.from_numpy(values).to_sparse().requires_grad_()
    operator, dense = Sparse(sparse), torch.from_numpy(values).requires_grad_()
    assert_allclose(operator.adjoint(y).detach(), values.conj().T @ y)
    assert_allclose(operator(np.ones(6)).detach(), values.sum(1))
    for A in (operator, dense):
        DTAMNet(A, 2, backend="torch")(y).abs().sum().backward()
    assert_allclose(sparse.grad.to_dense(), dense.grad * (dense != 0), atol=1e-12)


def test_matmul_with_a_vector_on_either_side():
    operator, matrix = CATALOGUE["partial fft"]
    x, y = normal(32), normal(20, complex=True)
    assert_allclose(operator @ x, matrix @ x)
    assert_allclose(y @ operator, y @ matrix)
    assert_allclose(torch.from_numpy(y) @ operator, y @ matrix)
    assert_allclose((scipy.sparse.eye_array(20) @ operator) @ list(x), matrix @ x)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_to_dense_is_differentiable_in_a_factor(batch, monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_ENTRIES", 16)
    matrix = torch.from_numpy(normal(*batch, 5, 8)).requires_grad_()
    for build in (lambda M: M @ FFT(8), lambda M: Wavelet(8, "db2", 1) @ M.mT):
        assert torch.autograd.gradcheck(lambda M, f=build: f(M).to_dense(), matrix, fast_mode=True)


@pytest.mark.parametrize("name", ["dense", "sparse torch", "mri", "per sample on the right"])
def test_small_blocks_change_nothing(name, monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_ENTRIES", 100)
    operator, matrix = CATALOGUE[name]
    weights = (normal(20) > 0).astype(float)
    assert_allclose(operator.to_dense(torch.complex128), matrix, atol=1e-13)
    assert_allclose(operator.column_energy(torch.from_numpy(weights)), weights @ abs(matrix) ** 2)


def test_stored_entries():
    assert (Gaussian(10, 32) @ Wavelet(32)).H.stored_entries == 320
    assert (Subsample(32, [1]) @ DCT(32)).stored_entries == 0


def test_energy_of_a_large_partial_transform_is_exact():
    n = 2**14
    operator = Subsample(n, normal(n) > 0.5) @ DCT(n)
    index = torch.tensor([0, 1, 77, n - 1])
    energy = operator.column_energy(torch.ones(operator.shape[0], dtype=torch.float64))
    assert_allclose(energy[index], operator.columns(index, torch.float64).square().sum(0))


class TestEstimatedEnergy:
    n = 2**13

    def estimate(self, scales):
        keep = Subsample(self.n, np.arange(self.n) % 3 > 0)
        operator = keep @ Hadamard(self.n) @ scipy.sparse.diags_array(scales)
        ones = torch.ones(operator.shape[0], dtype=torch.float64)
        energy = operator.column_energy(ones)
        assert torch.equal(energy, operator.column_energy(ones))
        return energy.numpy() * self.n / operator.shape[0]

    def test_equal_columns_stay_nearly_equal(self):
        assert np.percentile(abs(self.estimate(np.ones(self.n)) - 1), 99) < 0.1

    def test_zero_and_outlying_columns_are_seen(self):
        scales = np.ones(self.n)
        scales[:2] = 0, 100
        energy = self.estimate(scales)
        assert energy[0] == 0 and 0.3 < energy[1] / 100**2 < 3

    def test_widely_spread_columns_are_followed(self):
        scales = np.logspace(-3, 3, self.n)
        assert np.percentile(abs(np.log(self.estimate(scales) / scales**2)), 99) < 0.6

    def test_is_not_used_where_the_exact_sum_is_affordable(self):
        assert_allclose(PlusRunningSum(500).column_energy(torch.ones(500)), np.arange(503, 3, -1))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Hadamard(12), "power of two.*12"),
        (lambda: FFT(0), "at least 1.*0"),
        (lambda: Gaussian(3, 4, dtype=torch.int32), "int32"),
        (lambda: Dense(np.zeros((0, 3))), r"\(0, 3\)"),
        (lambda: Subsample(4, [1, 4]), "4, which is out of range"),
        (lambda: Subsample(4, [0.5]), "integers"),
        (lambda: Subsample(4, [True, False]), "n = 4 entries, but has 2"),
        (lambda: Subsample(4, []), "no entry"),
        (lambda: DCT(8) @ FFT(9), r"\(8, 8\).*\(9, 9\)"),
        (lambda: Dense(np.ones((2, 3, 3))) @ np.ones((4, 3, 3)), "batch shapes"),
        (lambda: Sparse(scipy.sparse.csr_array([[0, 1], [np.nan, 0]])), "nan at row 1, column 0"),
        (lambda: Sparse(torch.ones(2, 2, 2).to_sparse()), r"\(2, 2, 2\)"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
