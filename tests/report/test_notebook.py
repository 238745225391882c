from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

EXAMPLE = Path(__file__).parents[2] / "examples" / "larger-than-memory.ipynb"
SMALL = """
n_rows = 10_000
n_workers = 1

from dcglasso_dask.parallel import progress
progress.QUIET_SECONDS = 0
"""


class Recorder(NotebookClient):
    """Keeps every state of each display, where a notebook keeps only the last."""

    def process_message(self, msg, cell, cell_index):
        self.shown.append(msg["content"].get("data", {}).get("text/html", ""))
        return super().process_message(msg, cell, cell_index)


def test_the_example_is_committed_without_outputs():
    assert not any(cell.get("outputs") for cell in nbformat.read(EXAMPLE, as_version=4).cells)


@pytest.mark.slow
def test_the_example_runs(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(EXAMPLE, as_version=4)
    (parameters,) = (c for c in notebook.cells if "parameters" in c.metadata.get("tags", []))
    parameters.source += SMALL
    check = "assert scores['test R²'].min() > 0.6 and isinstance(predictions, da.Array)"
    notebook.cells.append(nbformat.v4.new_code_cell(check))
    client = Recorder(notebook, timeout=600, resources={"metadata": {"path": tmp_path}})
    client.shown = []
    client.execute()

    outputs = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]
    pages = [data.get("text/html", "") for data in outputs]
    assert sum("image/png" in data for data in outputs) == 5
    assert any("10 of 20 votes needed" in page for page in pages)
    assert any("</progress> local fits and vote" in page for page in client.shown)
    assert not any("<progress" in page for page in pages)
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]
