"""Limiting BLAS and LAPACK to one thread."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_SINGLE_THREADED = 1  # BLAS_THREADING_SINGLE_THREADED in Accelerate's thread_api.h


@cache
def _libraries() -> tuple[Any, Any]:
    """Return threadpoolctl's controller, and Accelerate or None. One scan finds NumPy's and SciPy's BLAS."""
    import scipy.linalg  # noqa: F401  (only a library that is loaded can be limited)
    from threadpoolctl import ThreadpoolController

    try:
        return ThreadpoolController(), ctypes.CDLL(_ACCELERATE) if sys.platform == "darwin" else None
    except OSError:
        return ThreadpoolController(), None


@contextmanager
def one_thread() -> Iterator[None]:
    """Run BLAS on one thread: a profile's products are small, and waiting threads slow a busy machine."""
    controller, accelerate = _libraries()
    with controller.limit(limits=1, user_api="blas"), ExitStack() as stack:
        if hasattr(accelerate, "BLASSetThreading"):  # from macOS 15; threadpoolctl cannot limit Accelerate
            stack.callback(accelerate.BLASSetThreading, accelerate.BLASGetThreading())
            accelerate.BLASSetThreading(_SINGLE_THREADED)
        yield
