"""DTAM on a task."""

from dataclasses import replace

import torch

from dtam_torch.core.batch import make_batch
from dtam_torch.kernel import dispatch
from dtam_torch.operators import Dense
from dtam_torch.search.arguments import Request
from dtam_torch.search.descent import descend
from dtam_torch.search.structure import Structure
from dtam_torch.search.task import SearchTask


def test_among_coherent_columns_a_sample_gets_the_same_fit_in_any_batch():
    dispatch.load_now(torch.float32, fused=True)
    torch.manual_seed(0)
    A, y = Dense(torch.randn(60, 150).cumsum(1)), torch.randn(16, 60)

    def fit(y):
        request = Request(A, make_batch(A, y, None, None, None), Structure(150), 30)
        return descend(replace(SearchTask.of(request), coherent=True), 30)

    together = fit(y)
    for sample in range(len(y)):
        alone = fit(y[sample, None])
        assert torch.equal(alone.support[0], together.support[sample])
        # Only the scaling after the solve may round differently.
        torch.testing.assert_close(alone.values[0], together.values[sample], rtol=1e-6, atol=0)
