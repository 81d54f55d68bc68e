"""Every stage and every term of the error earns its place."""

import numpy as np
import pytest

from benchmarks.recover.ablation import PARTS, WITNESSES, without


def test_every_part_has_a_witness():
    assert sorted(PARTS) == sorted(WITNESSES)


@pytest.mark.parametrize("part", WITNESSES)
def test_a_witness_needs_its_part(part):
    witness = WITNESSES[part]
    whole = witness.share(np.random.default_rng(0))
    with without(part):
        lacking = witness.share(np.random.default_rng(0))
    assert whole >= witness.floor and lacking <= whole - witness.least_gain
