"""Running one job on many items: here, or on any `concurrent.futures.Executor`."""

import pickle
import tempfile
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, TypeVar

from astrozogy._common.errors import InputTypeError

Item = TypeVar("Item")
Result = TypeVar("Result")


class _DaskExecutor(Executor):
    """A Dask client as an executor, which keeps the client so that a job can be sent once."""

    def __init__(self, client: Any) -> None:
        self.client, self._executor = client, client.get_executor()

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
        return self._executor.submit(function, *arguments, **options)


def as_executor(executor: Any) -> Executor | None:
    """Check an ``executor`` option, which may be a Dask client."""
    if hasattr(executor, "get_executor"):
        return _DaskExecutor(executor)
    if executor is not None and not hasattr(executor, "submit"):
        raise InputTypeError(
            f"executor={executor!r} cannot run tasks. Pass a concurrent.futures.Executor, "
            "a Dask client, or None."
        )
    return executor


def outcomes(
    job: Callable[[Item], Result],
    items: Iterable[Item],
    executor: Executor | None,
    ahead: int | None = None,
) -> Generator[Callable[[], Result], None, None]:
    """Give for each item, in order, a call that returns the job's result or raises its error.

    The job, with whatever it holds, is sent to each worker once. At most `ahead` results wait to
    be collected. Make each call before asking for the next; closing cancels what has not started.
    """
    if (executor := as_executor(executor)) is None:
        yield from (partial(job, item) for item in items)
        return
    waiting: deque[Future[Result]] = deque()
    with _sent(job, executor) as task:
        try:
            for item in items:
                waiting.append(_submitted(executor, task, item))
                if ahead and len(waiting) >= ahead:
                    yield waiting.popleft().result
            while waiting:
                yield waiting.popleft().result
        finally:
            for future in waiting:
                future.cancel()


def _submitted(executor: Executor, task: Any, item: Any) -> Future[Any]:
    """Submit an item. If a worker's death has broken the pool, that is this item's outcome."""
    try:
        return executor.submit(_run, task, item)
    except RuntimeError as error:
        failed: Future[Any] = Future()
        failed.set_exception(error)
        return failed


def _run(job: Callable[[Item], Result], item: Item) -> Result:
    return job(item)


@contextmanager
def _sent(job: Callable[[Any], Any], executor: Executor) -> Iterator[Any]:
    """Send a job to the workers if that can be done once, and give what stands for it."""
    if isinstance(executor, ThreadPoolExecutor):
        yield job
    elif isinstance(executor, _DaskExecutor):
        # Unlike scattered data, the result of a task outlives the Dask workers that hold it.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            future = executor.client.submit(pickle.loads, _pickled(job), pure=False)
        yield future
    elif isinstance(executor, ProcessPoolExecutor):
        with tempfile.TemporaryDirectory(prefix="astrozogy-") as folder:
            path = Path(folder, "job.pickle")
            path.write_bytes(_pickled(job))
            yield partial(_run_stored, path)
    else:
        # Nothing is known of where its workers are, so every task must carry the job.
        yield job


def _pickled(job: Any) -> bytes:
    """Pickle a job, with any plugin that was defined in a script or a notebook."""
    import cloudpickle

    try:
        return cloudpickle.dumps(job)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputTypeError(
            f"A plugin or an option cannot be sent to the workers: {error}. Make it one that can "
            "be pickled, or leave out the executor."
        ) from error


def _run_stored(path: Path, item: Any) -> Any:
    return _stored(path)(item)


@lru_cache(maxsize=1)
def _stored(path: Path) -> Any:
    return pickle.loads(path.read_bytes())
