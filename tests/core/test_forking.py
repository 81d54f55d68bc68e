"""A child that is forked while another thread computes a cached property."""

import multiprocessing
import os
import threading
from dataclasses import dataclass

import pytest

from dtam_torch.core.forking import cached_property


@dataclass(frozen=True)
class Lazy:
    compute: object

    @cached_property
    def value(self):
        return self.compute()


def test_a_value_is_computed_once_for_each_instance():
    first, second = Lazy(object), Lazy(object)
    assert first.value is first.value is not second.value


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # Python 3.12 warns of the threads.
def test_a_child_does_not_wait_for_a_thread_of_its_parent():
    entered, finish = threading.Event(), threading.Event()
    thread = threading.Thread(target=lambda: Lazy(lambda: (entered.set(), finish.wait())).value)
    thread.start()
    entered.wait()
    child = multiprocessing.get_context("fork").Process(target=lambda: Lazy(int).value)
    child.start()
    finish.set()
    thread.join()
    child.join(60)
    code = child.exitcode
    child.kill()
    assert code == 0
