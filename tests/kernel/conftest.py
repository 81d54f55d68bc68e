from tests.solver_fixtures import backend, no_solver_warnings  # noqa: F401
