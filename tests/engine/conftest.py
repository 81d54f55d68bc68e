from tests.solver_fixtures import backend, matmul_precision, no_solver_warnings  # noqa: F401
