"""No test here measures time: a fit is held until its progress shows."""

import io
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import pytest
from distributed import Event

from dcglasso_dask import DCGroupLasso, LogisticGroupLasso
from dcglasso_dask.parallel import progress
from dcglasso_dask.parallel.progress import ProgressLine

PATIENCE = 60
CLEARED = "\x1b[K\r"


class Screen(io.StringIO):
    """Standard error, which sets ``seen`` once it is sent ``awaited``."""

    terminal = True
    awaited = "%"

    def __init__(self):
        super().__init__()
        self.seen = threading.Event()

    def isatty(self):
        return self.terminal

    def write(self, text):
        written = super().write(text)
        if self.awaited in text:
            self.seen.set()
        return written


@pytest.fixture
def screen(monkeypatch):
    screen = Screen()
    monkeypatch.setattr(
        progress, "sys", type("Sys", (), {"stderr": screen, "modules": sys.modules})
    )
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    # Under pytest-xdist the tests need not run in the main thread.
    here = threading.current_thread()
    monkeypatch.setattr(threading, "main_thread", lambda: here)
    return screen


def held(X, event):
    def read(block):
        assert event.wait(PATIENCE)
        return block

    return da.from_array(X, chunks=(200, -1)).map_blocks(read, meta=X[:0])


@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_long_fit_shows_its_stage(screen, arrays, on_cluster, request):
    X, y = arrays
    if on_cluster:
        screen.seen = Event(client=request.getfixturevalue("client"))
    screen.awaited = "local fits and vote ["
    DCGroupLasso(n_shards=2).fit(held(X, screen.seen), y)
    assert screen.awaited in screen.getvalue()
    assert screen.getvalue().endswith(CLEARED)


def test_a_fit_in_memory_shows_its_path(screen, arrays, monkeypatch):
    update = ProgressLine.update

    def update_and_wait(line, done, total):
        update(line, done, total)
        screen.seen.wait(PATIENCE)

    screen.awaited = "alphas"
    monkeypatch.setattr(ProgressLine, "update", update_and_wait)
    LogisticGroupLasso(n_alphas=5).fit(arrays[0], arrays[1] > 0)
    assert "path [####----------------] 1 of 5 alphas" in screen.getvalue()


def test_a_short_fit_is_silent(screen, arrays, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 3600)
    DCGroupLasso(n_shards=2).fit(*arrays)
    assert screen.getvalue() == ""


def test_steps_share_one_line_which_an_error_clears(screen):
    def fail():
        with ProgressLine("fit"), ProgressLine("path", "alphas") as path:
            path.update(1, 4)
            path.update(1, 8)
            ProgressLine("a pass").close()
            with ProgressLine("another") as one_pass:
                one_pass.update(1, 2)
                screen.seen.wait(PATIENCE)
                raise KeyboardInterrupt

    screen.awaited = "pass 2 50%"
    with pytest.raises(KeyboardInterrupt):
        fail()
    *_, last, cleared = screen.getvalue().splitlines(keepends=True)
    assert last.startswith("\x1b[Kpath [#####---------------] 1 of 8 alphas")
    assert "pass 2 50%, about " in last
    assert cleared == CLEARED


def is_enabled():
    with ProgressLine("fit") as line:
        return line.enabled


def test_it_shows_only_where_someone_watches(screen):
    assert is_enabled()
    with dask.config.set({"dcglasso.progress": False}):
        assert not is_enabled()
    with ThreadPoolExecutor(1) as pool:
        assert not pool.submit(is_enabled).result()
    screen.terminal = False
    assert not is_enabled()


def test_a_log_gets_plain_lines_when_asked(screen):
    screen.terminal, screen.awaited = False, "\n"
    with dask.config.set({"dcglasso.progress": True}), ProgressLine("fit"):
        screen.seen.wait(PATIENCE)
    assert screen.getvalue().startswith("fit: ")
    assert "\x1b" not in screen.getvalue()
