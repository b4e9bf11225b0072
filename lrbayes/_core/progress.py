"""A progress bar for terminals and notebooks, which is also how Ctrl-C reaches the worker threads."""

import html
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from lrbayes._core.arguments import check_flag

Tick = Callable[[], None]
"""Called after each unit of work. It moves the bar, and raises `Cancelled` once the user has interrupted."""


def no_tick() -> None:
    """The `Tick` of work that nobody watches."""


class Cancelled(BaseException):
    """Raised in a worker thread to end it, once the main thread has been interrupted."""


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


class Progress:
    """Workers call `tick`. A thread of its own redraws the bar, so it also moves while kernels compile.

    `show=None` draws it only in a terminal or a notebook. A fit inside a larger job reports to `parent`.
    """

    def __init__(self, show: bool | None, parent: Callable[[], None] | None = None) -> None:
        check_flag("progressbar", show)
        self.notebook, self.parent = _in_notebook(), parent
        self.show = show if show is not None else self.notebook or (sys.stderr is not None and sys.stderr.isatty())
        self.label, self.total, self.done = "Preparing", 0, 0
        self.cancelled, self.finished = False, threading.Event()
        self.seen, self.moved = 0, time.monotonic()

    def stage(self, label: str, total: int = 0) -> None:
        self.label, self.total, self.done, self.moved = label, total, 0, time.monotonic()

    def tick(self) -> None:
        if self.cancelled:
            raise Cancelled
        self.done += 1
        if self.parent:
            self.parent()

    def __enter__(self) -> "Progress":
        if self.show:
            self.began = time.monotonic()
            self.painter = threading.Thread(target=self._paint, args=(self._open(),), daemon=True)
            self.painter.start()
        return self

    def __exit__(self, *error: Any) -> None:
        self.close()

    def close(self) -> None:
        self.finished.set()
        if self.show:
            self.painter.join()

    def _text(self) -> str:
        # No work comes back while a kernel compiles.
        if self.done != self.seen:
            self.seen, self.moved = self.done, time.monotonic()
        stalled = self.done <= 1 and time.monotonic() - self.moved > 1.5
        return f"{self.label} (a first run compiles, which takes a while)" if stalled else self.label

    def _open(self) -> Any:
        if self.notebook:
            from IPython.display import HTML, display

            return display(HTML(""), display_id=True)
        from rich import console, progress

        columns = progress.SpinnerColumn(), "{task.description}", progress.BarColumn(), progress.TaskProgressColumn()
        terminal = console.Console(stderr=True)
        bar = progress.Progress(
            *columns, progress.TimeElapsedColumn(), console=terminal, auto_refresh=False,
            transient=terminal.is_terminal, redirect_stdout=False, redirect_stderr=False,
        )  # fmt: skip
        bar.start()
        bar.add_task(self.label, total=None)
        return bar

    def _paint(self, bar: Any) -> None:
        while True:
            last = self.finished.wait(0.2)
            if self.notebook:
                from IPython.display import HTML

                value = f' value="{self.done}" max="{self.total}"' if self.total else ""
                line = (
                    f"<progress{value}></progress> {html.escape(self._text())}, {time.monotonic() - self.began:.0f} s"
                )
                bar.update(HTML("" if last else line))
            else:
                bar.tasks[0].total = self.total or None
                bar.update(bar.task_ids[0], description=self._text(), completed=self.done, refresh=True)
                if last:
                    bar.stop()
            if last:
                return
