from tests.solver_fixtures import no_solver_warnings  # noqa: F401
