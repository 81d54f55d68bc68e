import os
import random
import signal
from unittest import mock

import numpy as np
import pytest
import torch


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Lightning seeds the generators, sets variables and takes over Ctrl-C, all process-wide."""
    monkeypatch.chdir(tmp_path)
    handler, python, numpy = (
        signal.getsignal(signal.SIGINT),
        random.getstate(),
        np.random.get_state(),
    )
    with mock.patch.dict(os.environ), torch.random.fork_rng(devices=[]):
        yield
    signal.signal(signal.SIGINT, handler)
    random.setstate(python)
    np.random.set_state(numpy)
