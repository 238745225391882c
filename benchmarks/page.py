"""Tables, and their places on the performance page."""

import os
import platform
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path

import psutil

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"


@dataclass
class Table:
    name: str
    header: Sequence[str]
    rows: list[Sequence[object]] = field(default_factory=list)
    # Whether rows on the page stay unless a new one has the same first cell.
    keeps_other_rows: bool = False
    page: Path = PAGE

    def add(self, *cells: object) -> None:
        self.rows.append(cells)
        print(*cells, sep=" | ", flush=True)

    def markdown(self) -> str:
        lines = [f"| {' | '.join(map(str, row))} |" for row in (self.header, *self.rows)]
        return "\n".join([lines[0], "|---" * len(self.header) + "|", *lines[1:]])

    def publish(self) -> None:
        """Replace what stands between this table's two marks on the page."""
        start, end = f"<!-- {self.name} -->\n", f"<!-- /{self.name} -->"
        before, rest = self.page.read_text("utf-8").split(start)
        old, after = rest.split(end)
        lines = self.markdown().splitlines()
        if self.keeps_other_rows:
            rows = {line.split("|")[1]: line for line in old.splitlines()[2:] + lines[2:]}
            lines[2:] = rows.values()
        text = before + start + "\n".join([*lines, end]) + after
        staged = self.page.with_suffix(".partial")
        staged.write_text(text, "utf-8")
        staged.replace(self.page)


def duration(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.1 else f"{seconds:.3g} s"


def machine() -> Table:
    processor = platform.processor()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "dask", "zarr"))
    table = Table("machine", ["Processor", "Cores", "Memory", "Software"])
    memory = f"{psutil.virtual_memory().total / 1e9:.0f} GB"
    table.add(processor, os.cpu_count(), memory, f"Python {platform.python_version()}, {packages}")
    return table
