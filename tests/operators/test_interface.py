"""What every operator promises, checked against its matrix."""

import copy
import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.utils._python_dispatch import TorchDispatchMode

from dtam_torch.operators import adjoint_test
from tests.operators.catalogue import CATALOGUE, normal

DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]


@pytest.fixture(params=CATALOGUE)
def case(request):
    operator, matrix = CATALOGUE[request.param]
    return copy.deepcopy(operator), matrix


def vectors(length, dtype=torch.float64):
    """A batch `(2, 3, length)`, whose last batch axis fits the per-sample matrices."""
    return torch.from_numpy(normal(2, 3, length, complex=dtype.is_complex)).to(dtype)


def times(matrix, x):
    return (matrix @ x.numpy()[..., None])[..., 0]


def wide_dtype(operator):
    return torch.promote_types(operator.dtype, torch.float64)


def test_complex_vectors_under_autocast(case):
    operator, matrix = case
    x, y = (vectors(length, torch.complex64) for length in reversed(operator.shape))
    with torch.autocast("cpu"):
        found = operator(x), operator.adjoint(y)
    assert_allclose(found[0], times(matrix, x), atol=0.1)
    assert_allclose(found[1], times(matrix.conj().swapaxes(-1, -2), y), atol=0.1)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_products_agree_with_the_matrix(case, dtype):
    operator, matrix = case
    m, n = operator.shape
    assert (*operator.batch_shape, m, n) == matrix.shape
    x, y = vectors(n, dtype), vectors(m, dtype)
    atol = 200 * torch.finfo(dtype).eps
    assert_allclose(operator(x), times(matrix, x), atol=atol)
    assert_allclose(operator.adjoint(y), times(matrix.conj().swapaxes(-1, -2), y), atol=atol)
    expected = torch.promote_types(dtype, operator.dtype)
    assert operator(x).dtype == operator.adjoint(y).dtype == expected
    assert torch.equal(x, vectors(n, dtype)) and torch.equal(y, vectors(m, dtype))
    assert adjoint_test(operator, dtype=dtype) < atol


def test_dense_matrix_and_columns(case):
    operator, matrix = case
    dtype = wide_dtype(operator)
    assert operator.to_dense().dtype == operator.dtype
    assert_allclose(operator.to_dense(dtype), matrix, atol=1e-13)
    assert_allclose(operator.H.to_dense(dtype), matrix.conj().swapaxes(-1, -2), atol=1e-13)
    shared = torch.tensor([2, 0, 2])
    assert_allclose(operator.columns(shared, dtype), matrix[..., [2, 0, 2]], atol=1e-13)
    index = torch.from_numpy(np.random.default_rng(0).integers(matrix.shape[-1], size=(2, 3, 4)))
    each = np.broadcast_to(matrix, (2, 3, *operator.shape))
    expected = np.take_along_axis(each, index.numpy()[..., None, :], axis=-1)
    assert_allclose(operator.columns(index, dtype), expected, atol=1e-13)


def test_column_energy_is_exact(case):
    operator, matrix = case
    m = operator.shape[0]
    for weights in (torch.ones(m, dtype=torch.float64), (vectors(m) > 0).double()):
        expected = times(np.abs(matrix).swapaxes(-1, -2) ** 2, weights)
        assert_allclose(operator.column_energy(weights), expected, atol=1e-12)
        assert_allclose(operator.column_energy(weights.float()), expected, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_gradients(case, dtype):
    operator, _ = case
    for product, length in zip((operator.adjoint, operator), operator.shape, strict=True):
        x = vectors(length, dtype).requires_grad_()
        assert torch.autograd.gradcheck(product, x, fast_mode=True)


@pytest.mark.filterwarnings("ignore:.*(torch.jit.script|performance drop)")
def test_function_transforms(case):
    operator, matrix = case
    matrix, x = matrix.astype(complex), vectors(operator.shape[1], torch.complex128)
    image = times(matrix, x)
    back = times(matrix.conj().swapaxes(-1, -2), torch.from_numpy(image))

    def loss(x):
        return torch.view_as_real(operator(x)).square().sum() / 2

    def normal_product(x):
        return operator.adjoint(operator(x))

    assert_allclose(torch.func.vmap(normal_product)(x), back, atol=1e-10)
    assert_allclose(torch.func.jvp(normal_product, (2 * x,), (x,))[1], back, atol=1e-10)
    assert_allclose(torch.func.vmap(torch.func.grad(loss))(x), back, atol=1e-10)
    assert_allclose(torch.autograd.functional.vhp(loss, 2 * x, x)[1], back, atol=1e-10)


class WithoutFloat64(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        assert getattr(result, "dtype", None) not in (torch.float64, torch.complex128), function
        return result


@pytest.mark.parametrize("name", [n for n, (A, _) in CATALOGUE.items() if A.dtype in DTYPES[::2]])
def test_single_precision_needs_no_double(name):
    for A in (CATALOGUE[name][0], CATALOGUE[name][0].H):
        mask = (vectors(A.shape[0]) > 0).float()
        with WithoutFloat64():
            results = [A(A.adjoint(mask)), A.column_energy(mask), A.to_dense()]
            assert adjoint_test(A) < 1e-5
        assert all(result.isfinite().all() for result in results)


def test_empty_batch(case):
    operator, _ = case
    m, n = operator.shape
    assert operator(torch.zeros(0, 3, n)).shape == (0, 3, m)
    assert operator.adjoint(torch.zeros(0, 3, m)).shape == (0, 3, n)
    assert operator.column_energy(torch.zeros(0, 3, m)).shape == (0, 3, n)


def test_behaves_as_a_module(case):
    operator, matrix = case
    x = vectors(operator.shape[1])
    restored = pickle.loads(pickle.dumps(operator))
    restored.load_state_dict(operator.state_dict())
    with torch.inference_mode():
        assert_allclose(restored.to("cpu").double()(x), times(matrix, x), atol=1e-13)
    assert restored(x.clone().requires_grad_()).requires_grad
    assert_allclose(restored.float()(x.float()), times(matrix, x), atol=1e-4)


def test_ignores_the_default_device(case):
    operator, matrix = case
    x, y, index = vectors(operator.shape[1]), vectors(operator.shape[0]), torch.tensor([1])
    mask = (y > 0).double()
    with torch.device("meta"):
        results = [operator(x), operator.adjoint(y), operator.columns(index), operator.to_dense()]
        results.append(operator.column_energy(mask))
        adjoint_test(operator)
    assert all(result.device.type == "cpu" for result in results)
    assert_allclose(results[0], times(matrix, x), atol=1e-13)


@pytest.mark.parametrize("name", [name for name in CATALOGUE if not name.startswith("scipy")])
def test_runs_on_the_device_of_its_input(name):
    operator, _ = CATALOGUE[name]
    image = operator(vectors(operator.shape[1]).to("meta"))
    assert image.is_meta and operator.adjoint(image).is_meta


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda(case):
    operator, matrix = case
    x = vectors(operator.shape[1])
    assert_allclose(operator.cuda()(x.cuda()).cpu(), times(matrix, x), atol=1e-12)


@pytest.mark.parametrize("name", [name for name in CATALOGUE if name != "user's own"])
def test_a_wrong_length_is_refused(name):
    operator, _ = CATALOGUE[name]
    m, n = operator.shape
    with pytest.raises(ValueError, match=rf"\(\.\.\., {n}\).*\(3, {n + 1}\)"):
        operator(torch.zeros(3, n + 1))
    with pytest.raises(ValueError, match=rf"\(\.\.\., {m}\).*\(3, {m + 1}\)"):
        operator.adjoint(torch.zeros(3, m + 1))
