import pandas as pd
import pytest
from sklearn.metrics import r2_score


def test_diamonds_from_table_to_predictions(dcglasso, data_dir):
    table = data_dir / "diamonds" / "diamonds.csv"
    dcglasso(f"fit '{table}' --target price --shards 20 --out m.zarr")
    dcglasso(f"predict m.zarr '{table}' --out p.csv")
    assert r2_score(pd.read_csv(table)["price"], pd.read_csv("p.csv")["prediction"]) >= 0.915


@pytest.mark.parametrize(
    ("name", "flags", "n_groups"),
    [
        ("birthwt/birthwt_grpreg", "--target bwt --drop low", 8),
        ("bardet/bardet", "--target y", 20),
    ],
)
def test_tables_with_groups_files(dcglasso, data_dir, name, flags, n_groups):
    table, groups = data_dir / f"{name}.csv", data_dir / f"{name}_groups.csv"
    record = dcglasso.json(f"fit '{table}' --groups '{groups}' {flags}")
    pairs = pd.read_csv(groups)
    nonzero = [feature for feature, coef in record["coef"].items() if coef]
    assert (record["n_shards"], len(record["votes"])) == (1, n_groups)
    assert nonzero
    assert nonzero == pairs["feature"][pairs["group"].isin(record["selected_groups"])].tolist()


def test_the_diamonds_pipeline(dcglasso, data_dir, repository, no_page):
    table = data_dir / "diamonds" / "diamonds.csv"
    record = dcglasso.json(f"run '{repository}/pipelines/diamonds.toml' --data '{table}'")
    assert record["metrics"]["holdout"]["r2"] >= 0.95


def test_the_birthwt_pipeline(dcglasso, data_dir, repository, no_page):
    table = data_dir / "birthwt" / "birthwt_mass.csv"
    record = dcglasso.json(f"run '{repository}/pipelines/birthwt.toml' --data '{table}'")
    assert {"age:poly[3]", "race=2", "ptl=(other)"} <= record["coef"].keys()
    # Smoking, hypertension and uterine irritability are known to lower birth weight.
    assert all(record["coef"][name] < 0 for name in ("smoke", "ht", "ui"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "table", "figure", "low", "high"),
    [
        ("frequency", "fremtpl2/freMTPL2freq.parquet", "explained", 0.04, 0.06),
        ("severity", "cars/dataCar.csv.gz", "deviance", 1.5, 1.65),
        ("premium", "cars/dataCar.csv.gz", "deviance", 75, 90),
        ("dna", "dna/dna.csv", "accuracy", 0.95, 1),
        ("yeast", "yeast/yeast.csv.gz", "r2", 0.2, 0.4),
        ("flchain", "flchain/flchain.csv", "concordance", 0.78, 0.82),
    ],
)
def test_the_pipelines_of_other_responses(
    name, table, figure, low, high, dcglasso, data_dir, repository, no_page
):
    record = dcglasso.json(f"run '{repository}/pipelines/{name}.toml' --data '{data_dir / table}'")
    assert low < record["metrics"]["holdout"][figure] < high
