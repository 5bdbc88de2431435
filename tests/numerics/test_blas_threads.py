"""`one_thread` on the BLAS that is installed, and on a mock of Apple's Accelerate."""

from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import scipy.linalg  # noqa: F401
import threadpoolctl

from spatialnpz._numerics import blas_threads
from spatialnpz._numerics.blas_threads import one_thread


@pytest.fixture(autouse=True)
def forget_the_libraries():
    blas_threads._libraries.cache_clear()
    yield
    blas_threads._libraries.cache_clear()


def pretend(monkeypatch, platform, load):
    monkeypatch.setattr(blas_threads, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr(blas_threads, "ctypes", SimpleNamespace(CDLL=load))


def thread_counts():
    return [one["num_threads"] for one in threadpoolctl.threadpool_info() if one["user_api"] == "blas"]


def test_the_limit_in_force_at_each_call_is_restored():
    for limit in (1, 2):
        with threadpoolctl.threadpool_limits(limit, "blas"):
            before = thread_counts()
            with one_thread():
                assert set(thread_counts()) <= {1}
            assert thread_counts() == before


def test_the_libraries_are_scanned_once(monkeypatch):
    scan = Mock(wraps=threadpoolctl.ThreadpoolController)
    monkeypatch.setattr(threadpoolctl, "ThreadpoolController", scan)
    with one_thread(), one_thread():
        assert scan.call_count == 1


@pytest.mark.parametrize("before", [0, 1])
def test_accelerate_is_limited_and_then_restored_even_after_an_error(monkeypatch, before):
    modes = [before]
    accelerate = SimpleNamespace(BLASGetThreading=lambda: modes[-1], BLASSetThreading=modes.append)
    pretend(monkeypatch, "darwin", Mock(return_value=accelerate))
    with pytest.raises(ZeroDivisionError), one_thread():
        assert modes == [before, 1]
        raise ZeroDivisionError
    assert modes == [before, 1, before]


@pytest.mark.parametrize(
    ("platform", "outcome"),
    [("darwin", SimpleNamespace()), ("darwin", OSError()), ("linux", AssertionError())],
)
def test_an_old_or_missing_accelerate_does_no_harm(monkeypatch, platform, outcome):
    pretend(monkeypatch, platform, Mock(side_effect=[outcome]))
    with one_thread():
        assert set(thread_counts()) <= {1}
