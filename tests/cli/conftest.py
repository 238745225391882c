import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from dcglasso_dask.cli import main


class Terminal:
    """Runs command lines in this process. A traceback fails the test."""

    def invoke(self, line, code):
        result = CliRunner().invoke(main, shlex.split(line), "", catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    def __call__(self, line):
        return self.invoke(line, 0)

    def json(self, line):
        return json.loads(self(f"{line} --json").stdout, parse_constant=pytest.fail)

    def refuses(self, line):
        """The message of a user's mistake."""
        return self.invoke(line, 2).stderr


@pytest.fixture
def dcglasso(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Terminal()


@pytest.fixture
def shops(dcglasso):
    """``shops.csv``, in which sales depend on size and town, and not on noise."""
    rng = np.random.default_rng(0)
    n = 600
    table = pd.DataFrame(
        {
            "size": rng.normal(size=n),
            "noise": rng.normal(size=n),
            "town": rng.choice(["Ayr", "Bath", "Cork"], n),
        }
    )
    table["sales"] = 1 + 2 * table["size"] + 3 * (table["town"] == "Cork") + rng.normal(0, 0.5, n)
    table.to_csv("shops.csv", index=False)
    return table


@pytest.fixture
def no_page(monkeypatch):
    """Leaves a run's page blank, as its plots take most of the time."""
    monkeypatch.setattr(
        "dcglasso_dask.pipeline.runner.write_page", lambda model, path, **_: Path(path).touch()
    )


@pytest.fixture(scope="session")
def repository():
    return Path(__file__).parents[2]
