from tests.solver_fixtures import matmul_precision, no_solver_warnings  # noqa: F401
