import warnings
from concurrent.futures import ThreadPoolExecutor

import torch

from dtam_torch import DTAMNet
from dtam_torch.numerics.qp import warn_unsolved
from dtam_torch.search import recover
from dtam_torch.search.stages import StagedSearch


def test_recover_silences_its_own_solves_and_no_other_threads(monkeypatch):
    A, spoilt = torch.eye(4), torch.full((3, 4), torch.nan)
    run = StagedSearch.run

    def while_another_thread_solves(search):
        warn_unsolved(1)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(DTAMNet(A, 1), spoilt).result()
        return run(search)

    monkeypatch.setattr(StagedSearch, "run", while_another_thread_solves)
    with warnings.catch_warnings(record=True, action="always") as caught:
        recover(A, spoilt[:2], 1)
    assert [str(one.message)[:14] for one in caught] == ["3 of 3 samples", "2 of 2 samples"]
