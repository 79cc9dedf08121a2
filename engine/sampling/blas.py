"""Holds BLAS to one thread during a run: its threads would fight the batches' and change the last digits."""

from contextlib import AbstractContextManager
from functools import cache

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded() -> AbstractContextManager:
    return _controller().limit(limits=1, user_api="blas")
