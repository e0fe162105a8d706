"""Sharing work, with threads in the place of a cluster's other workers."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from threading import Event, current_thread
from types import SimpleNamespace

import pytest

from stc_pipeline.core import workers

HELPER_BEGAN = Event()


def squared(helper_dies, number):
    if is_helper := current_thread().name.startswith("helper"):
        HELPER_BEGAN.set()
        assert not helper_dies
    assert HELPER_BEGAN.wait(60)
    return number**2, is_helper


@pytest.mark.parametrize("helper_dies", [False, True])
def test_results_come_in_order_whoever_made_them(monkeypatch, tmp_path, helper_dies):
    HELPER_BEGAN.clear()
    with ThreadPoolExecutor(1, "helper") as pool:
        client = SimpleNamespace(submit=lambda *call, **options: pool.submit(*call), cancel=lambda futures: None)
        monkeypatch.setattr(workers, "_other_workers", lambda: (client, ["other"]))
        squares, by_helper = zip(*workers.shared_map(partial(squared, helper_dies), range(6), tmp_path, 1), strict=True)
    assert squares == (0, 1, 4, 9, 16, 25)
    assert any(by_helper) != helper_dies
