"""Applying a function to every table: in turn, on threads, or on the user's executor."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from lrbayes._core.arguments import check_flag
from lrbayes._core.errors import check_integer
from lrbayes._core.parallel import run_all, thread_pool
from lrbayes._core.progress import Progress
from lrbayes._pooling.estimates import Foreign

_Result = TypeVar("_Result")

_SECONDS_OF_LONG_WORK = 2.0


@dataclass(frozen=True)
class Workers:
    """Who analyses the tables, and whether a bar shows it."""

    executor: object = None
    cores: int = 1
    progressbar: bool | None = False  # None shows it on long work, in a terminal or a notebook

    def __post_init__(self) -> None:
        check_integer("cores", self.cores)
        check_flag("progressbar", self.progressbar)


def _apply(function: Callable[[Foreign], _Result], table: object, at: int) -> _Result:
    """Analyse one table, and let any error say which."""
    try:
        return function(table)
    except Exception as error:
        error.add_note(f"This happened in the analysis of table {at}.")
        raise


def on_each(
    function: Callable[[Foreign], _Result], table_at: Callable[[int], object], m: int, workers: Workers
) -> list[_Result]:
    """The results of the m tables, in order. A thread holds one table at a time; an executor takes them all."""
    if workers.executor is not None:
        with Progress(workers.progressbar) as progress:
            progress.stage("Analysing", m)
            tasks = [(function, table_at(at), at) for at in range(m)]
            return run_all(_apply, tasks, executor=workers.executor, progress=progress)

    making = threading.Lock()

    def analyse(at: int) -> _Result:
        # Making a table runs the user's rules for derived columns, which may not be thread-safe.
        with making:
            table = table_at(at)
        return _apply(function, table, at)

    # The first table goes alone: it does the imports, and shows how long the work is.
    began = time.monotonic()
    results = [analyse(0)]
    show = workers.progressbar
    if show is None and m * (time.monotonic() - began) < _SECONDS_OF_LONG_WORK:
        show = False
    with Progress(show) as progress, thread_pool(workers.cores) as threads:
        progress.stage("Analysing", m)
        progress.tick()
        mapped = map if threads is None else threads.map
        for result in mapped(analyse, range(1, m)):
            results.append(result)
            progress.tick()
    return results
