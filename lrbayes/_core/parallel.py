"""Running independent tasks: in this thread, on threads, or on the user's executor."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

from lrbayes._core.errors import ModelError
from lrbayes._core.progress import Progress


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _OneBlasThread(contextlib.ContextDecorator):
    """BLAS threads would fight the chains, and would make results depend on the number of cores.

    The limit is process-wide, so it is counted: the last of several overlapping users lifts it.
    """

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0

    @functools.cached_property
    def controller(self) -> Any:
        import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.limit = self.controller.limit(limits=1, user_api="blas")
            self.users += 1

    def __exit__(self, *error: Any) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.restore_original_limits()


one_blas_thread = _OneBlasThread()


def _call(function: Callable[..., Any], *args: Any) -> Any:
    with one_blas_thread:
        return function(*args)


def _as_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):  # a Dask client
        return executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise ModelError(f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}.")
    return executor


def run_all(
    function: Callable[..., Any],
    tasks: Sequence[tuple[Any, ...]],
    cores: int = 1,
    executor: Any = None,
    progress: Progress | None = None,
) -> list[Any]:
    """Call `function(*task)` for each task, and return the results in order.

    With `progress`, calls in this process also get `tick=`; a task on an executor counts when it ends.
    """
    local = functools.partial(function, tick=progress.tick) if progress else function
    if executor is None and (cores == 1 or len(tasks) <= 1):
        return [local(*task) for task in tasks]
    with contextlib.ExitStack() as stack:
        if executor is None:
            pool = stack.enter_context(ThreadPoolExecutor(cores))
            futures = [pool.submit(local, *task) for task in tasks]
        else:
            pool = _as_executor(executor)
            futures = [pool.submit(_call, function, *task) for task in tasks]
        try:
            for future in as_completed(futures):
                future.result()
                if progress and executor is not None:
                    progress.done += progress.total // len(tasks)
            return [future.result() for future in futures]
        except BaseException:
            if progress:
                progress.cancelled = True
            for future in futures:
                future.cancel()
            raise


@contextlib.contextmanager
def thread_pool(cores: int) -> Iterator[ThreadPoolExecutor | None]:
    if cores <= 1:
        yield None
        return
    pool = ThreadPoolExecutor(cores)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
