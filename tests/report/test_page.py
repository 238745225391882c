import re

import pytest
from matplotlib import pyplot

from dcglasso_dask import GroupLasso, report
from dcglasso_dask.errors import InputError


def plots_in(model, path):
    report.write_page(model, path)
    return re.findall(r'<img src="data:[^"]+" alt="([^"]+)"', path.read_text())


def test_a_page_has_the_plots_that_apply(models, empty, arrays, tmp_path):
    counts = plots_in(models["PoissonGroupLasso"], tmp_path / "counts.html")
    order = ["Effect of $x$", "Coefficients", "Path of the group norms"]
    assert [title for title in counts if title in order] == order
    assert [title.split()[0] for title in plots_in(empty, tmp_path / "empty.html")] == [
        "Votes",
        "Path",
        "BIC",
    ]
    assert plots_in(GroupLasso(alpha=0).fit(*arrays), tmp_path / "plain.html") == ["Coefficients"]
    assert not pyplot.get_fignums()


def test_a_page_is_replaced_only_when_asked_and_only_whole(arrays, tmp_path, monkeypatch):
    model, path = GroupLasso(alpha=0).fit(*arrays), tmp_path / "report.html"
    path.write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        report.write_page(model, path)

    def fill_the_disk(self, name, content):
        with open(name, "wb") as file:
            file.write(content[:100])
        if content:
            raise OSError("No space left on device")

    with monkeypatch.context() as patched:
        patched.setattr("fsspec.implementations.local.LocalFileSystem.pipe_file", fill_the_disk)
        with pytest.raises((OSError, InputError), match="No space"):
            report.write_page(model, path, overwrite=True)
    assert path.read_text() == "mine"
    assert list(tmp_path.iterdir()) == [path]

    report.write_page(model, path, title="not UTF-8: \udcff", overwrite=True)
    assert "<h1>not UTF-8: \\udcff</h1>" in path.read_text()
