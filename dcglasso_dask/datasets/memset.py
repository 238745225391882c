"""The MEMset human donor splice sites of Yeo and Burge (2004)."""

import os
import re
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import InputError
from ..terms import TableSpec

# The three bases before the splice site, and the four after its invariant GT.
POSITIONS = ("exon3", "exon2", "exon1", "intron3", "intron4", "intron5", "intron6")
TRAINING_FILES = ("train5_hs", "train0_5_hs")
TEST_FILE = "testfile5_hs"

# With the main effects, which need no term, this gives 63 groups of 4, 16 or 64 dummies,
# and 2,604 columns in all.
MEMSET_SPEC = TableSpec(
    target="donor",
    terms=("pairwise()", *(":".join(triple) for triple in combinations(POSITIONS, 3))),
)

# In a file, each site is a line with its label and then a line with its bases.
_LABEL = re.compile(r">\s*[05]")
_BASES = re.compile(r"[acgt]{7}")


def read_memset(folder: str | os.PathLike[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Read the training sites and the test sites from a folder of the published files.

    Each dataframe has a categorical column for each of `POSITIONS`, and ``donor``, which is 0 or 1.
    """
    folder = Path(folder)
    for name in (*TRAINING_FILES, TEST_FILE):
        if not (folder / name).is_file():
            raise InputError(
                f"{folder} has no file {name}. MEMset is published at "
                "genes.mit.edu/burgelab/maxent/ssdata/."
            )
    training = pd.concat([_read(folder / name) for name in TRAINING_FILES], ignore_index=True)
    return training, _read(folder / TEST_FILE)


def split_memset(
    sites: pd.DataFrame, seed: int, *, training: tuple[int, int], validation: tuple[int, int]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Draw disjoint training and validation rows from ``sites``, and return both.

    ``training`` and ``validation`` each give the number of true sites, then that of false sites.
    """
    rng = np.random.default_rng(seed)
    parts = []
    for label, n_training, n_validation in zip((1, 0), training, validation, strict=True):
        rows = rng.permutation(np.flatnonzero(sites["donor"] == label))
        needed = n_training + n_validation
        if len(rows) < needed:
            raise InputError(
                f"The split needs {needed:,} {'true' if label else 'false'} sites, but "
                f"there are {len(rows):,}."
            )
        parts.append((rows[:n_training], rows[n_training:needed]))
    training_rows, validation_rows = map(np.concatenate, zip(*parts, strict=True))
    return sites.iloc[rng.permutation(training_rows)], sites.iloc[validation_rows]


def _read(path: Path) -> pd.DataFrame:
    text = path.read_text(encoding="utf-8-sig", errors="replace").lower()
    lines = [(n, line.strip()) for n, line in enumerate(text.splitlines(), 1) if line.strip()]
    expected = [(_LABEL, "'> 5' or '> 0'"), (_BASES, "seven letters of acgt")]
    for index, (number, line) in enumerate(lines):
        pattern, description = expected[index % 2]
        if not pattern.fullmatch(line):
            raise InputError(f"{path}, line {number}: expected {description}; got {line[:40]!r}.")
    if not lines or len(lines) % 2:
        raise InputError(f"{path} is empty or cut short: its last site has no bases.")
    bases = np.array([line for _, line in lines[1::2]]).view("U1").reshape(-1, len(POSITIONS))
    sites = pd.DataFrame(bases, columns=list(POSITIONS)).astype("category")
    return sites.assign(donor=[int(line.endswith("5")) for _, line in lines[::2]])
