"""Training the matrix recovers more signals than a random matrix does."""

import pytest
import torch

from benchmarks.training.matrix import recovered


@pytest.mark.parametrize("method", ["nmse_db", "MSE, temperature=0.05"])
def test_a_learned_matrix_beats_a_random_one(method):
    with torch.random.fork_rng():
        before, after = (
            recovered("Five nonzeros, unit columns", name, seed=0, steps=70, batch=256)
            for name in ("Random A", method)
        )
    assert after > before + 5
