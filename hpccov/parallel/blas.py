"""Keeping BLAS to one thread: our matrices are small, and other ranks have the other cores."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import scipy.linalg.cython_blas  # noqa: F401  (the BLAS that compiled code calls)
from threadpoolctl import ThreadpoolController

_thread_pools = cache(ThreadpoolController)


def one_blas_thread() -> AbstractContextManager[Any]:
    """Return a block within which BLAS starts no threads."""
    return _thread_pools().limit(limits=1, user_api="blas")
