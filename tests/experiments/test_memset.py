import tomllib
from pathlib import Path

import numpy as np
import pytest

from dcglasso_dask import open_design, write_design
from dcglasso_dask.cli.experiments import run_experiment
from dcglasso_dask.cli.experiments.splice_sites import best_threshold
from dcglasso_dask.datasets.memset import MEMSET_SPEC, read_memset, split_memset
from dcglasso_dask.errors import InputError

FILE = Path(__file__).parents[2] / "pipelines" / "memset.toml"
TINY = {
    "kind": "memset", "shards": [2], "runs": 1, "training": [60, 60], "validation": [50, 400],
    "n_alphas": 2, "alpha_min_ratio": 0.5,
}  # fmt: skip


def records(label, count, seed):
    """True sites mostly begin with ``ag``."""
    rng = np.random.default_rng(seed)
    bases = rng.choice(list("acgt"), (count, 7))
    bases[rng.random(count) < 0.9 * (label == 5), :2] = ["a", "g"]
    return "".join(f"> {label}\n{''.join(site)}\n" for site in bases)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "train5_hs").write_text(records(5, 200, 0))
    (tmp_path / "train0_5_hs").write_text(records(0, 600, 1))
    (tmp_path / "testfile5_hs").write_text(records(0, 300, 2) + records(5, 50, 3))
    return tmp_path


def test_the_design_has_63_groups_of_bytes(folder):
    write_design(folder / "sites.zarr", read_memset(folder)[0], "donor", terms=MEMSET_SPEC.terms)
    design = open_design(folder / "sites.zarr")
    assert design.X.shape == (800, 2604)
    assert design.X.dtype == np.uint8
    sizes = np.unique(design["group"], return_counts=True)[1]
    assert sorted(sizes) == [4] * 7 + [16] * 21 + [64] * 35
    assert (design.X.sum("feature") == 63).all()


def test_files_saved_on_windows_read_the_same(folder):
    before = read_memset(folder)[1]
    file = folder / "testfile5_hs"
    file.write_bytes(file.read_text().upper().replace("\n", "\r\n").encode("utf-8-sig"))
    assert read_memset(folder)[1].equals(before)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "has no file train5_hs"),
        ("", "empty or cut short"),
        ("> 5\nacgtacg\n> 5\n", "empty or cut short"),
        ("> 5\nacgtacg\n> 5\nacgtacn\n", "line 4: expected seven letters"),
        ("acgtacg\n", "line 1: expected '> 5'"),
    ],
)
def test_a_damaged_file_is_named(folder, text, message):
    file = folder / "train5_hs"
    file.unlink() if text is None else file.write_text(text)
    with pytest.raises(InputError, match=message):
        read_memset(folder)


def test_a_split_has_the_counts_asked_for_and_shares_no_row(folder):
    sites = read_memset(folder)[0]
    training, validation = split_memset(sites, 0, training=(100, 120), validation=(50, 400))
    assert training["donor"].value_counts().to_dict() == {1: 100, 0: 120}
    assert validation["donor"].value_counts().to_dict() == {1: 50, 0: 400}
    assert training.index.intersection(validation.index).empty
    with pytest.raises(InputError, match="needs 250 true sites, but there are 200"):
        split_memset(sites, 0, training=(200, 1), validation=(50, 1))


def test_the_threshold_is_about_the_best_cut():
    rng = np.random.default_rng(0)
    labels = (rng.random(5000) < 0.1).astype(int)
    scores = np.round(2 * labels + rng.standard_normal(5000), 2)
    best = max(np.corrcoef(scores > cut, labels)[0, 1] for cut in np.unique(scores)[:-1])
    cut, correlation = best_threshold(scores, labels)
    assert np.corrcoef(scores > cut, labels)[0, 1] == pytest.approx(best, abs=0.02)
    assert correlation == pytest.approx(best, abs=0.02)
    assert best_threshold(np.ones(5000), labels) == (1.0, 0.0)


@pytest.mark.usefixtures("blank_figure")
@pytest.mark.slow
def test_the_test_sites_decide_nothing_and_other_sites_are_other_cells(folder):
    def run():
        document = {"format": 1, "experiment": TINY | {"data": "."}}
        return run_experiment(document, folder / "tiny.toml", out=str(folder / "out")).result

    first = run()
    file = folder / "testfile5_hs"
    file.write_text(file.read_text().translate(str.maketrans("05", "50")))
    flipped = run()
    for name in ("alpha", "paper_penalty", "nonzeros", "validation_correlation"):
        np.testing.assert_array_equal(flipped[name], first[name])
    assert first["test_correlation"].min() > 0.5
    np.testing.assert_allclose(flipped["test_correlation"], -first["test_correlation"])


def test_the_folder_must_be_named(tmp_path):
    with pytest.raises(InputError, match="--data FOLDER"):
        run_experiment(tomllib.loads(FILE.read_text()), FILE, out=str(tmp_path))


@pytest.mark.slow
def test_the_quick_setting_on_the_real_sites(data_dir, tmp_path):
    document, data = tomllib.loads(FILE.read_text()), str(data_dir / "memset")
    table = run_experiment(document, FILE, quick=True, data=data, out=str(tmp_path)).table
    assert table["algorithm"].tolist() == ["all rows", "vote", "refined", "cross-validated"]
    assert (table["test_correlation"] > [0.64, 0.6, 0.6, 0.62]).all()
