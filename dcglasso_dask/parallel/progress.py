"""A progress line for long work, in a terminal, a log or a notebook.

The Dask setting ``dcglasso.progress`` turns it on or off. By default it shows where a person is
watching: in a terminal and in Jupyter.
"""

import html
import sys
import time
from typing import Any

import dask

QUIET_SECONDS = 1.0
LOG_EVERY_SECONDS = 15.0
WIDTH = 24


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class ProgressLine:
    def __init__(self, label: str) -> None:
        self.label = label
        self._notebook = _in_notebook()
        self._terminal = sys.stderr is not None and sys.stderr.isatty()
        self.enabled = dask.config.get("dcglasso.progress", self._notebook or self._terminal)
        self._started = time.monotonic()
        self._due = self._started + QUIET_SECONDS
        self._drawn = False
        self._handle: Any = None

    def update(self, done: int, total: int) -> None:
        now = time.monotonic()
        if not self.enabled or now < self._due:
            return
        self._due = now + (0.2 if self._notebook or self._terminal else LOG_EVERY_SECONDS)
        self._drawn = True
        share = done / max(total, 1)
        figures = f"{share:4.0%}  {now - self._started:.0f} s"
        if self._notebook:
            self._display(
                f'{html.escape(self.label)} <progress value="{share:.3f}"></progress> {figures}'
            )
        elif self._terminal:
            bar = ("#" * round(WIDTH * share)).ljust(WIDTH, "-")
            print(f"\r{self.label} [{bar}] {figures}\x1b[K", end="", file=sys.stderr, flush=True)
        else:
            print(f"{self.label}: {figures}", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._drawn and self._notebook:
            self._display("")
        elif self._drawn and self._terminal:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    def _display(self, markup: str) -> None:
        from IPython.display import HTML, display

        if self._handle is None:
            self._handle = display(HTML(markup), display_id=True)
        else:
            self._handle.update(HTML(markup))
