"""A slice of the generated set, all of which `make fuzz` runs."""

import pytest

from benchmarks.recover.cells import CELLS, Cell, cannot_tell, draw, flaws

# The step shares no factor with the numbers of kinds, so every kind and option comes up.
SLICE = CELLS[::133]


def check_cell(number):
    assert not (found := flaws(CELLS[number])), f"{CELLS[number]}: {found}"


@pytest.mark.parametrize("cell", SLICE, ids=" ".join)
def test_a_cell_keeps_its_promises(cell):
    assert not flaws(cell, count=12, alone=1)


@pytest.mark.parametrize(
    "cell",
    [Cell("random", "decaying", "white", "plain"), Cell("smooth", "sparse", "white", "quick")],
    ids=" ".join,
)
def test_the_manuals_rate_holds_where_the_data_cannot_tell(cell):
    assert cannot_tell(cell) and not flaws(cell, count=200, alone=0)


@pytest.mark.parametrize("matrix", ["random", "tall", "convolution"])
def test_right_results_are_trusted(matrix):
    signal = "dense" if matrix == "tall" else "sparse"
    problems = draw(Cell(matrix, signal, "white", "noise"), 12)
    out = problems.solve()
    assert (out.error.numpy()[problems.true_error(out.x) < 0.05] < 0.1).mean() > 0.7


def test_a_fit_does_not_hide_its_error_behind_columns_that_cancel():
    problems = draw(Cell("convolution", "off-grid", "none", "mask"), 40)
    out = problems.solve()
    assert (out.error.numpy()[problems.true_error(out.x) > 1.2] < 0.1).sum() <= 2


def test_a_non_negative_fit_is_the_same_alone():
    problems = draw(Cell("convolution", "off-grid", "heavy-tailed", "nonneg"), 40)
    alone, together = (problems.solve(part).x[0] for part in (slice(1), slice(None)))
    assert (alone - together).norm() < 1e-3 * alone.norm()
