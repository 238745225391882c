"""A chunk that is missing or corrupt is an error that names it."""

import shutil

import pytest

from dcglasso_dask import GroupLasso, load_model, open_design
from dcglasso_dask.errors import InputError
from tests.faults.support import dcglasso, estimator


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


each_damage = pytest.mark.parametrize(
    ("damage", "cause"),
    [
        pytest.param(lambda path: path.unlink(), "missing", id="removed"),
        pytest.param(lambda path: path.write_bytes(b""), "corrupt", id="emptied"),
        pytest.param(lambda path: path.write_bytes(path.read_bytes()[:-9]), "corrupt", id="cut"),
        pytest.param(flip_a_bit, "corrupt", id="flipped"),
    ],
)


@pytest.fixture
def store(stores, tmp_path):
    return shutil.copytree(stores["gaussian"], tmp_path / "design.zarr")


@each_damage
@pytest.mark.parametrize("chunk", ["X/c/7/0", "y/c/11"])
def test_a_fit_names_the_chunk(store, damage, cause, chunk):
    damage(store / chunk)
    with pytest.raises(InputError, match=f"chunk {chunk} of .*design.zarr: it is {cause}"):
        estimator().fit(store)


def test_every_reader_on_a_cluster_names_the_chunk(store, expected, client):
    flip_a_bit(store / "X/c/7/0")
    design = open_design(store)
    for read in (
        lambda: estimator().fit(design),
        lambda: GroupLasso().fit(design),
        lambda: expected["gaussian"].predict(design.X).compute(),
        lambda: design.X[3600:3700, 5:9].compute(),
    ):
        with pytest.raises(InputError, match="chunk X/c/7/0"):
            read()


def test_the_command_names_the_chunk_and_saves_nothing(store, tmp_path):
    (store / "X/c/3/0").unlink()
    result = dcglasso("fit", store, "--out", tmp_path / "model.zarr")
    assert result.exit_code == 2
    assert "chunk X/c/3/0" in result.stderr
    assert list(tmp_path.iterdir()) == [store]


@each_damage
@pytest.mark.parametrize("chunk", ["coef/c/0", "intercept/c"])
def test_loading_a_model_names_the_chunk(expected, tmp_path, damage, cause, chunk):
    expected["gaussian"].save(tmp_path / "model.zarr")
    damage(tmp_path / "model.zarr" / chunk)
    with pytest.raises(InputError, match=f"chunk {chunk} of .*: it is {cause}"):
        load_model(tmp_path / "model.zarr")


@pytest.mark.parametrize("content", ["", '{"attributes": {"dcgl', "[]"])
def test_a_damaged_root_names_the_store(store, content):
    (store / "zarr.json").write_text(content)
    with pytest.raises(InputError, match=r"design\.zarr is not a readable Zarr store"):
        open_design(store)
