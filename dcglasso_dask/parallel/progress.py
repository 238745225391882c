"""A progress line for long work, in a terminal, a log or a notebook.

The Dask setting ``dcglasso.progress`` turns it on or off. By default it shows where a person is
watching: in a terminal and in Jupyter.
"""

from __future__ import annotations

import html
import multiprocessing
import shutil
import sys
import threading
import time
from contextlib import suppress
from contextvars import ContextVar, copy_context
from typing import Any, Self

import dask

QUIET_SECONDS = 1.0
REDRAW_SECONDS = 0.25
LOG_EVERY_SECONDS = 15.0
BAR_WIDTH = 20
# Before this share of the tasks is done, their pace says little.
_ENOUGH_TO_TELL = 0.1

_innermost: ContextVar[ProgressLine | None] = ContextVar("progress", default=None)


class _Log:
    interval = LOG_EVERY_SECONDS

    def draw(self, label: str, share: float | None, figures: str) -> None:
        print(f"{label}: {figures}", file=sys.stderr, flush=True)

    def clear(self) -> None:
        """A log keeps its lines."""


class _Terminal:
    interval = REDRAW_SECONDS

    def draw(self, label: str, share: float | None, figures: str) -> None:
        bar = "" if share is None else f" [{'#' * round(BAR_WIDTH * share):-<{BAR_WIDTH}}]"
        # A line that wraps could not be drawn over.
        self._write(f"{label}{bar} {figures}"[: shutil.get_terminal_size().columns - 1])

    def clear(self) -> None:
        self._write("")

    def _write(self, line: str) -> None:
        # The cursor returns to the margin, so that a warning printed meanwhile starts there.
        print(f"\x1b[K{line}\r", end="", file=sys.stderr, flush=True)


class _Notebook:
    interval = REDRAW_SECONDS
    _handle: Any = None

    def draw(self, label: str, share: float | None, figures: str) -> None:
        from IPython.display import display

        value = "" if share is None else f' value="{share:.3f}"'
        bar, text = f'<progress{value} style="vertical-align: middle">', f"{label}: {figures}"
        bundle = {"text/html": f"{bar}</progress> {html.escape(text)}", "text/plain": text}
        if self._handle is None:
            self._handle = display(bundle, raw=True, display_id=True)
        else:
            self._handle.update(bundle, raw=True)

    def clear(self) -> None:
        self._handle.update({"text/plain": ""}, raw=True)


def _screen() -> _Log | _Terminal | _Notebook | None:
    """Where to draw, or None if progress is not to be shown."""
    ipython = sys.modules.get("IPython")
    notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    terminal = sys.stderr is not None and sys.stderr.isatty()
    # Fits that a search runs side by side, in threads or processes, would draw over each other.
    in_front = (
        threading.current_thread() is threading.main_thread()
        and multiprocessing.parent_process() is None
    )
    wanted = dask.config.get("dcglasso.progress", None)
    if not (in_front and (notebook or terminal) if wanted is None else wanted):
        return None
    return _Notebook() if notebook else _Terminal() if terminal else _Log()


class ProgressLine:
    """Work that is under way until it is closed. Work begun meanwhile is a step of it.

    Only the outermost draws, from a thread, so its clock runs across many short steps and through
    one long one. It stays silent for `QUIET_SECONDS`.
    """

    def __init__(self, label: str, unit: str = "") -> None:
        """``unit`` names what is counted. Units take unequal times, so no time left is shown."""
        self.label, self.unit = label, unit
        self.counts = 0, 0
        self.started = time.monotonic()
        self.n_steps = 0
        self.share: float | None = None
        self.step: ProgressLine | None = None
        self._closed = threading.Event()
        self._thread: threading.Thread | None = None
        self._outer = _innermost.get()
        screen = None if self._outer else _screen()
        self.enabled: bool = self._outer.enabled if self._outer else screen is not None
        if self._outer:
            self._outer.step = self
            self._outer.n_steps += 1
        elif screen:
            # Jupyter finds the cell to draw in from the context.
            arguments = self._draw_until_closed, screen
            self._thread = threading.Thread(target=copy_context().run, args=arguments, daemon=True)
            self._thread.start()
        _innermost.set(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def update(self, done: int, total: int) -> None:
        """Record that ``done`` of ``total`` units or tasks are finished."""
        self.counts = done, total
        if total:  # A path may grow, but its bar does not go back.
            self.share = max(done / total, self.share or 0.0)

    def close(self) -> None:
        """End this work, and erase the line if this is the outermost one."""
        _innermost.set(self._outer)
        if self._outer:
            self._outer.step = None
        self._closed.set()
        if self._thread:
            self._thread.join()

    def _draw_until_closed(self, screen: _Log | _Terminal | _Notebook) -> None:
        started = time.monotonic()
        if self._closed.wait(QUIET_SECONDS):
            return
        with suppress(OSError):  # A closed terminal is no reason to trouble the fit.
            while True:
                screen.draw(*self._state(time.monotonic() - started))
                if self._closed.wait(screen.interval):
                    break
            screen.clear()

    def _state(self, seconds: float) -> tuple[str, float | None, str]:
        """The label, share and figures of the stage, which is the outermost step that measures.

        The steps of a stage with a unit are passes, which are counted and get no bar.
        """
        lines = [self]
        while step := lines[-1].step:
            lines.append(step)
        stage = next((line for line in lines if line.unit or line.share is not None), lines[-1])
        share, inner, figures = stage.share, lines[-1], []
        if share is not None:
            counted = "{:,} of {:,} {}".format(*stage.counts, stage.unit)
            figures.append(counted if stage.unit else f"{share:.0%}")
        figures.append(f"{seconds:.0f} s")
        if inner is not stage:
            figures.append(
                f"pass {stage.n_steps}" + ("" if inner.share is None else f" {inner.share:.0%}")
            )
        if not inner.unit and inner.share is not None and _ENOUGH_TO_TELL <= inner.share < 1:
            left = (time.monotonic() - inner.started) * (1 / inner.share - 1)
            scope = "" if inner is stage else " in it"
            figures.append(f"about {left:.0f} s left{scope}")
        return stage.label, share, ", ".join(figures)
