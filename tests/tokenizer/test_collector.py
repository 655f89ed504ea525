import gc
from types import SimpleNamespace

from myt5_hf.tokenizer import batches


def test_no_order_of_two_calls_leaves_the_collector_off(monkeypatch):
    """The first call ends just after the second has seen that the collector is off."""
    first = batches.collector_paused()
    first.__enter__()

    def look_and_be_overtaken():
        enabled = gc.isenabled()
        first.__exit__(None, None, None)
        return enabled

    racing = SimpleNamespace(isenabled=look_and_be_overtaken, enable=gc.enable, disable=gc.disable)
    monkeypatch.setattr(batches, "gc", racing)
    try:
        with batches.collector_paused():
            pass
        assert gc.isenabled()
    finally:
        gc.enable()


def test_a_collector_that_the_user_turned_off_stays_off(tok):
    gc.disable()
    try:
        tok("a", "b")
        assert not gc.isenabled()
    finally:
        gc.enable()
