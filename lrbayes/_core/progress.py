"""A progress bar for terminals and notebooks, which is also how Ctrl-C reaches the worker threads."""

import html
import sys
import threading
import time
from collections.abc import Callable
from typing import Self, TypeAlias

from lrbayes._core.arguments import check_flag

Tick: TypeAlias = Callable[[], None]
"""Called after each unit of work. It moves the bar, and raises `Cancelled` once the user has interrupted."""

_SECONDS_BETWEEN_DRAWINGS = 0.2
_SECONDS_THAT_SUGGEST_COMPILING = 1.5


def no_tick() -> None:
    """The `Tick` of work that nobody watches."""


class Cancelled(BaseException):
    """Raised in a worker thread to end it, once the main thread has been interrupted."""


def _in_notebook() -> bool:
    """Whether this process is a Jupyter kernel."""
    if "IPython" not in sys.modules:
        return False
    return hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def _in_terminal() -> bool:
    """Whether standard error is a terminal."""
    return sys.stderr is not None and sys.stderr.isatty()


class _NotebookBar:
    """A line of HTML under the cell."""

    def __init__(self) -> None:
        from IPython.display import HTML, display

        self._html = HTML
        self._began = time.monotonic()
        self._handle = display(HTML(""), display_id=True)

    def draw(self, text: str, done: int, total: int) -> None:
        """Show the state. Without a total, the bar shows only that work goes on."""
        amount = f' value="{done}" max="{total}"' if total else ""
        seconds = time.monotonic() - self._began
        self._handle.update(self._html(f"<progress{amount}></progress> {html.escape(text)}, {seconds:.0f} s"))

    def close(self) -> None:
        """Leave nothing under the cell."""
        self._handle.update(self._html(""))


class _TerminalBar:
    """A line on standard error."""

    def __init__(self, text: str) -> None:
        from rich import console, progress

        terminal = console.Console(stderr=True)
        self._bar = progress.Progress(
            progress.SpinnerColumn(),
            "{task.description}",
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            console=terminal,
            auto_refresh=False,
            transient=terminal.is_terminal,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._bar.start()
        self._task = self._bar.add_task(text, total=None)

    def draw(self, text: str, done: int, total: int) -> None:
        """Show the state. Without a total, the bar shows only that work goes on."""
        # To `update`, a total of None means "as it was".
        self._bar.tasks[0].total = total or None
        self._bar.update(self._task, description=text, completed=done, refresh=True)

    def close(self) -> None:
        """Erase the line from a terminal, or write its last state to a file."""
        self._bar.stop()


class Progress:
    """Workers call `tick`. A thread of its own redraws the bar, so it also moves while kernels compile.

    `show=None` draws it only in a terminal or a notebook. A fit inside a larger job reports to `parent`.
    """

    def __init__(self, show: bool | None, parent: Tick | None = None) -> None:
        check_flag("progressbar", show)
        if show is None:
            show = _in_notebook() or _in_terminal()
        self.show = show
        self.label = "Preparing"
        self.total = 0
        self.done = 0
        self.cancelled = False
        self._parent = parent
        self._finished = threading.Event()
        self._painter: threading.Thread | None = None
        self._done_when_drawn = 0
        self._last_move = time.monotonic()

    def stage(self, label: str, total: int = 0) -> None:
        """Start a stage of so many ticks. Zero stands for an unknown number."""
        self.label = label
        self.total = total
        self.done = 0
        self._last_move = time.monotonic()

    def tick(self) -> None:
        """See `Tick`."""
        if self.cancelled:
            raise Cancelled
        self.done += 1
        if self._parent:
            self._parent()

    def __enter__(self) -> Self:
        if self.show:
            bar = _NotebookBar() if _in_notebook() else _TerminalBar(self.label)
            self._painter = threading.Thread(target=self._paint, args=(bar,), daemon=True)
            self._painter.start()
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """Take the bar away, as before a sampler draws its own."""
        self._finished.set()
        if self._painter is not None:
            self._painter.join()

    def _text(self) -> str:
        """The stage's label, with the likely reason if its first ticks are slow to come."""
        if self.done != self._done_when_drawn:
            self._done_when_drawn = self.done
            self._last_move = time.monotonic()
        if self.done <= 1 and time.monotonic() - self._last_move > _SECONDS_THAT_SUGGEST_COMPILING:
            return f"{self.label} (a first run compiles, which takes a while)"
        return self.label

    def _paint(self, bar: _NotebookBar | _TerminalBar) -> None:
        """Redraw the bar until the work has finished."""
        finished = False
        while not finished:
            finished = self._finished.wait(_SECONDS_BETWEEN_DRAWINGS)
            bar.draw(self._text(), self.done, self.total)
        bar.close()
