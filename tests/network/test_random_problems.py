"""The problems that once failed, and the first few of each family that `make fuzz` runs."""

import pytest

from tests.fuzz_mix import FAMILIES
from tests.network.invariants import check_problem
from tests.network.random_problems import REGRESSIONS, load_problem


@pytest.mark.parametrize("path", sorted(REGRESSIONS.iterdir()), ids=lambda path: path.stem)
def test_problems_that_once_failed(path):
    assert "compression QP" not in check_problem(*load_problem(path))


# The generated sets have slices of their own.
@pytest.mark.parametrize(
    "family", sorted({*FAMILIES} - {"recover-cells", "denoise", "reconstruct"})
)
@pytest.mark.filterwarnings("ignore:.* compression QP")
def test_random_problems(family):
    check, count = FAMILIES[family]
    for seed in range(min(max(count // 100, 2), 150)):
        try:
            check(seed)
        except Exception as error:
            raise AssertionError(f"python -m tests.fuzz {family} --seed {seed}") from error
