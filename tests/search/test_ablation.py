"""Every stage and every term of the error is needed by some problem."""

import numpy as np
import pytest

from benchmarks.recover.ablation import CASES, PARTS, without


def test_every_part_has_a_case():
    assert sorted(PARTS) == sorted(CASES)


@pytest.mark.parametrize("part", CASES)
def test_a_case_needs_its_part(part):
    case = CASES[part]
    whole = case.share(np.random.default_rng(0))
    with without(part):
        lacking = case.share(np.random.default_rng(0))
    assert whole >= case.floor and lacking <= whole - case.least_gain
