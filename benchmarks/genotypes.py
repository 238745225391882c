"""Simulated PLINK files: a biobank on small workers, the path beside adelie, and a wide array."""

import os
import subprocess
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dcglasso_dask import DCGroupLasso, GroupLasso, group_lasso_path, open_genotypes
from dcglasso_dask.genotypes.design import genotypes_behind
from dcglasso_dask.matrices.block import Block

from .cluster import cost_of
from .in_memory import HEADER, PEERS_PYTHON, ROOT, versus
from .page import Table, duration
from .timing import timed

GENE = 10  # variants
_FREQUENCIES = np.linspace(0.05, 0.5, 10)


def write_cohort(
    folder: Path, n_people: int, n_variants: int, n_causal: int, seed: int = 0
) -> list[str]:
    """Write ``cohort.bed`` with its ``.bim`` and ``.fam``, ``genes.bed`` and ``people.csv``.

    Neighbours in a gene are correlated 0.5, and 1 % of the calls are missing. The causal genes,
    whose names are returned, explain about 30 % of what the covariates leave.
    """
    rng, n_bytes = np.random.default_rng(seed), -(-n_people // 4)
    # For each frequency, a pool of bytes of four calls each.
    counts = rng.binomial(2, _FREQUENCIES[:, None, None], (len(_FREQUENCIES), 2**16, 4))
    codes = np.where(rng.random(counts.shape) < 0.01, 1, np.array([3, 2, 0])[counts])
    pools = (codes << 2 * np.arange(4)).sum(axis=2).astype(np.uint8)
    with open(folder / "cohort.bed", "wb") as file:
        file.write(bytes([0x6C, 0x1B, 1]))
        for _ in range(n_variants // GENE):
            draws = rng.integers(2**16, size=(GENE, n_bytes), dtype=np.uint16)
            calls, repeats = (
                pools[rng.integers(len(pools))].take(draws),
                -(draws & 1).astype(np.uint8),
            )
            for k in range(1, GENE):
                calls[k] ^= (calls[k] ^ calls[k - 1]) & repeats[k]
            file.write(calls)
    (folder / "cohort.bim").write_text(
        "".join(f"1 rs{j} 0 {j + 1} A G\n" for j in range(n_variants))
    )
    (folder / "cohort.fam").write_text("".join(f"0 p{i} 0 0 0 -9\n" for i in range(n_people)))
    genes = range(n_variants // GENE)
    (folder / "genes.bed").write_text(
        "".join(f"chr1\t{GENE * g}\t{GENE * (g + 1)}\tgene{g}\n" for g in genes)
    )

    causal = np.sort(rng.choice(genes, n_causal, replace=False))
    columns = (GENE * causal[:, None] + np.arange(GENE)).ravel()
    genetic = packed(open_genotypes(folder / "cohort.bed")).select(columns) @ rng.normal(
        size=(len(columns), 1)
    )
    people = pd.DataFrame(rng.normal(size=(n_people, 10))).add_prefix("pc")
    people = people.assign(
        IID=[f"p{i}" for i in range(n_people)], age=rng.uniform(40, 70, n_people)
    )
    people["sex"] = rng.choice(["f", "m"], n_people)
    people["y"] = 0.65 * genetic[:, 0] / genetic.std() + rng.normal(size=n_people)
    people["y"] += 0.03 * people["age"] + 0.5 * (people["sex"] == "m") + 0.2 * people["pc0"]
    people.to_csv(folder / "people.csv", index=False)
    return [f"gene{g}" for g in causal]


def packed(design: Any) -> Any:
    """A design's `Genotypes`, with all its rows."""
    first, *others = (
        chunk.compute() for chunk in genotypes_behind(design.X).X.to_delayed().ravel()
    )
    return first.followed_by(others)


def _one_product(block: Block) -> np.ndarray:
    return block.X.transposed_times(np.linspace(0, 1, len(block))[:, None])


def biobank(folder: Path) -> Iterator[Table]:
    causal = write_cohort(folder, 50_000, 200_000, 50)
    covariates = ["age", "sex", *(f"pc{k}" for k in range(10))]

    def work() -> tuple[Any, float, float]:
        start = partial(open_genotypes, covariates=covariates, genes=folder / "genes.bed")
        opening, design = timed(partial(start, folder / "cohort.bed", folder / "people.csv", "y"))
        fitting, model = timed(partial(GroupLasso(alpha="cv").fit, design))
        bare = min(
            timed(partial(genotypes_behind(design.X).sum, _one_product))[0] for _ in range(2)
        )
        return model, opening + fitting, bare

    cost = cost_of(work, "2GB")
    model, seconds, bare = cost.result
    n_true = len({*causal} & {*model.selected_groups_})
    header = ["Time", "A bare pass", "Ratio", "Passes", "Peak memory: worker / client", "Restarts"]
    table = Table("biobank", [*header, "Causal genes of 50", "Other genes"])
    table.add(
        duration(seconds), duration(bare), f"{seconds / bare:.0f}×",
        1 + model.result_.attrs["passes"], cost.memory, cost.restarts, n_true,
        len(model.selected_groups_) - len(covariates) - n_true,
    )  # fmt: skip
    yield table


def packed_path(folder: Path) -> Iterator[Table]:
    write_cohort(folder, 20_000, 50_000, 50)
    design = open_genotypes(
        folder / "cohort.bed", folder / "people.csv", "y", genes=folder / "genes.bed"
    )
    X, y = packed(design), design.y.values
    calls = np.lib.format.open_memmap(
        folder / "calls.npy", "w+", np.int8, X.shape, fortran_order=True
    )
    for first in range(0, X.shape[1], 1000):
        values = X.select(np.arange(first, first + 1000)).toarray()
        calls[:, first : first + 1000] = np.where(values % 1 == 0, values, -9)
    calls.flush()
    solve = partial(group_lasso_path, design, standardize=False, alpha_min_ratio=0.1)
    seconds, path = min((timed(solve) for _ in range(2)), key=lambda run: run[0])
    alphas, threads = path.alpha.values, sorted({1, os.cpu_count() or 1})
    starts = np.arange(0, X.shape[1] + 1, GENE)
    np.savez(folder / "problem.npz", y=y, alphas=alphas, starts=starts, threads=threads)
    subprocess.run(
        [PEERS_PYTHON, "-m", "benchmarks.peers", "snp_unphased", folder], cwd=ROOT, check=True
    )
    theirs = np.load(folder / "peer.npz")

    def objective(intercept: np.ndarray, coef: np.ndarray) -> np.ndarray:
        loss = np.mean((y[:, None] - intercept - X @ coef.T.astype(float)) ** 2, axis=0) / 2
        norms = np.linalg.norm(coef.reshape(len(coef), -1, GENE).astype(float), axis=2)
        return loss + alphas * np.sqrt(GENE) * norms.sum(axis=1)

    excess = (
        objective(path.intercept.values, path.coef.values)
        / objective(theirs["intercept"], theirs["coef"])
        - 1
    )
    table = Table("packed-path", HEADER)
    name = f"20,000 × 50,000, until {np.count_nonzero(path.coef[-1]):,} variants are in"
    table.add(name, theirs["how"], *versus(theirs["seconds"], seconds, excess))
    yield table


def wide_bytes(folder: Path) -> Iterator[Table]:
    warnings.simplefilter("ignore")
    causal = [int(name[4:]) for name in write_cohort(folder, 4000, 20_000, 8)]
    design = open_genotypes(folder / "cohort.bed", folder / "people.csv", "y")
    np.save(
        folder / "X.npy", np.ascontiguousarray(packed(design).toarray().round().astype(np.uint8))
    )
    groups = np.arange(20_000) // GENE
    header = [
        "Fit",
        "Time",
        "Peak memory: worker / client",
        "Restarts",
        "Causal genes of 8",
        "Other genes",
    ]
    table = Table("wide-bytes", header)
    for name, model in {
        'GroupLasso(alpha="cv")': GroupLasso(groups, alpha="cv"),
        "GroupLasso()": GroupLasso(groups),
        "DCGroupLasso(refine=True)": DCGroupLasso(groups, refine=True),
    }.items():
        cost = cost_of(partial(model.fit, folder / "X.npy", design.y.values))
        n_true = len({*causal} & {*model.selected_groups_})
        table.add(
            f"`{name}`",
            duration(cost.seconds),
            cost.memory,
            cost.restarts,
            n_true,
            len(model.selected_groups_) - n_true,
        )
    yield table
