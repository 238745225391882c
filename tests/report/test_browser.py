"""The report and the dashboard, in a headless browser."""

import os
import re
import shutil
import subprocess
import sys

import pytest
from distributed import Client, LocalCluster

from dcglasso_dask import DCGroupLasso, report

playwright = pytest.importorskip("playwright.sync_api")

# The names of the tasks that the dashboard's task stream has drawn.
TASK_STREAM = """() => [...(window.Bokeh?.documents[0]?.all_models ?? [])]
    .filter(model => model.data?.worker_thread).flatMap(model => [...model.data.name])"""
BROKEN_NAMES = """() => [...document.querySelectorAll("td.name")].filter(cell => {
    const range = document.createRange();
    range.selectNodeContents(cell);
    return range.getClientRects().length > 1;
}).map(cell => cell.textContent)"""
PATIENCE_MS = 120_000
# A worker's preload that holds up all tasks, so that the command outlasts the browser's visit.
HOLD = """
import pathlib, time

def wait():
    while not pathlib.Path("seen").exists():
        time.sleep(0.05)

def dask_setup(worker):
    worker.executor.submit(wait)
"""


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    chromium = next(filter(None, map(shutil.which, names)), None)
    if chromium is None:
        pytest.skip("install Chromium to open pages in a browser")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium)


@pytest.fixture
def page(browser):
    with browser.new_page() as opened:
        opened.set_default_timeout(PATIENCE_MS)
        yield opened


def test_the_report_stands_alone_and_shows_names_as_typed(page, voted, tmp_path):
    path, title = tmp_path / "report.html", "<script>alert(1)</script> & co"
    report.write_page(voted, path, title=title, metrics={"<u>": 0.25, "auc": None})
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto(path.as_uri())

    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert not complaints
    assert page.title() == page.inner_text("h1") == title
    assert not page.is_visible("#selected")
    page.click("#fit > summary")
    assert set(page.locator("#selected .name").all_inner_texts()) == set(voted.selected_groups_)
    assert page.locator("#metrics td").all_inner_texts() == ["<u>", "0.2500", "auc", "–"]
    assert page.locator("script, b, i, u").count() == 0
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) > 4
    assert all(widths)
    page.set_viewport_size({"width": 400, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 400
    assert page.evaluate(BROKEN_NAMES) == []


@pytest.mark.slow
def test_the_dashboard_shows_the_steps_of_a_fit(page, arrays):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    with LocalCluster(n_workers=1, protocol="tcp", **local) as cluster, Client(cluster) as client:
        page.goto(client.dashboard_link)
        page.wait_for_function("window.Bokeh?.documents.length")
        DCGroupLasso(n_shards=2).fit(*arrays)
        page.wait_for_function(f"({TASK_STREAM})().includes('average')")
        assert {"local-fit", "vote", "refit"} <= set(page.evaluate(TASK_STREAM))
        page.close()


@pytest.mark.slow
def test_the_link_that_the_command_prints_opens(page, table, tmp_path):
    table.to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "hold.py").write_text(HOLD)
    arguments = "fit rows.csv --target $y$ --workers 1 --threads-per-worker 1 --dashboard-address 0"
    with subprocess.Popen(
        [sys.executable, "-m", "dcglasso_dask", *arguments.split()],
        cwd=tmp_path,
        env=os.environ | {"DASK_DISTRIBUTED__WORKER__PRELOAD": "['hold.py']"},
        stderr=subprocess.PIPE,
        text=True,
    ) as running:
        try:
            link = next(filter(None, (re.search(r"http://\S+", line) for line in running.stderr)))
            assert link[0].startswith("http://127.0.0.1:")
            page.goto(link[0])
            page.wait_for_function("window.Bokeh?.documents.length")
            assert page.title() == "Dask: Status"
            page.close()
        finally:
            (tmp_path / "seen").touch()
            errors = running.communicate()[1]
    assert running.returncode == 0, errors
