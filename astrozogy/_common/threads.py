"""Threads, and compiled loops that release the interpreter's lock for them."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

import numba
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_workers: ContextVar[int | None] = ContextVar("workers", default=None)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop with numba, keeping the result on disk where some folder is writable."""
    # Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def worker_count() -> int:
    """Return how many threads the current job may use."""
    if chosen := _workers.get():
        return chosen
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  Its own BLAS must be loaded to be found.

    return ThreadpoolController()


@contextmanager
def using_workers(workers: int | None) -> Iterator[None]:
    """Run a job on so many threads, with BLAS held to one so that the two do not compete."""
    token = _workers.set(workers or _workers.get())
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _workers.reset(token)


def thread_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Apply a function to each item on the job's threads; maps nested in it share those left."""
    items = list(items)
    count = min(worker_count(), len(items))
    if count <= 1:
        return [function(item) for item in items]
    context = copy_context()
    context.run(_workers.set, worker_count() // count)
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(lambda item: context.copy().run(function, item), items))
