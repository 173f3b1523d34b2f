"""Keeping BLAS to one thread.

The matrices here are small. Extra threads only spin, and take the cores that chains and worker
processes need.
"""

from collections.abc import Callable
from functools import cache, wraps

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


def one_blas_thread[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a public call, so that the limit holds while it runs."""

    @wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> R:
        with _controller().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return limited
