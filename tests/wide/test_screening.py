"""Wide paths on screened groups, against the routes that take every column."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dcglasso_dask as dc
from benchmarks.genotypes import write_cohort
from benchmarks.studies import outcome
from tests.marks import slow_but


@pytest.fixture
def screening(monkeypatch):
    """Call it to make small problems take many rounds of screening."""

    def switch_on(holds_all=False):
        for name, value in {
            "_WIDE": 50,
            "_ROUND_COLUMNS": 12,
            "_ROUND_GROWTH": 0,
            "_STAGE_COLUMNS": 20,
        }.items():
            monkeypatch.setattr(f"dcglasso_dask.methods.screening.{name}", value)
        monkeypatch.setattr("dcglasso_dask.methods.screening._all_can_be_held", lambda _: holds_all)

    return switch_on


OVERLAPPING = {g: range(2 * g, min(2 * g + 4, 300)) for g in range(149)}
CASES = {
    "least squares": (dc.GroupLasso, "gaussian", {"group_weights": {5: 0}}),
    "logistic": (dc.LogisticGroupLasso, "binomial", {}),
    "cox": (dc.CoxGroupLasso, "cox", {}),
    "responses": (dc.GroupLasso, "responses", {"l1_ratio": 0.8}),
    "overlap": (dc.GroupLasso, "gaussian", {"groups": OVERLAPPING, "fit_intercept": False}),
    "sparse-group": (dc.GroupLasso, "gaussian", {"within_ratio": 0.5, "positive": [1]}),
    "mcp": (
        dc.GroupLasso,
        "gaussian",
        {"penalty": "mcp", "standardize": "group", "alpha_min_ratio": 0.15},
    ),
}


@pytest.mark.parametrize("alpha", slow_but(["cv", "bic", 0.08], "cv"))
@pytest.mark.parametrize("case", CASES)
def test_screening_gives_the_path_of_all_columns(case, alpha, screening):
    rng, (kind, family, settings) = np.random.default_rng(0), CASES[case]
    X = rng.normal(size=(150, 300)) + rng.normal(size=(150, 1)) / 2
    eta, weight = X[:, :9] @ rng.uniform(0.3, 0.6, 9), rng.uniform(0.5, 2, 150)
    y = (
        np.outer(eta, [1, -1]) + rng.normal(size=(150, 2))
        if family == "responses"
        else outcome(family, eta, rng)
    )
    settings = {"groups": np.arange(300) // 3, "n_alphas": 25, "alpha_min_ratio": 0.08} | settings
    model = kind(alpha=alpha, tol=1e-8, **settings)
    expected = model.fit(X, y, weight).result_
    screening(holds_all=case == "mcp")
    found = model.fit(da.from_array(X, (80, -1)), y, weight).result_
    n_alphas = found.sizes["alpha"]
    assert found.attrs["alpha"] == pytest.approx(expected.attrs["alpha"])
    assert found.converged.all()
    for name in {"path_coef", "cv_loss", "criterion"} & set(expected):
        assert_allclose(
            found[name], expected[name].isel(alpha=slice(n_alphas)), rtol=1e-3, atol=2e-4
        )


def test_a_wide_cross_validation_ends_once_the_loss_has_turned():
    rng = np.random.default_rng(0)
    X = rng.integers(3, size=(300, 2400), dtype=np.uint8)
    result = (
        dc.GroupLasso(np.arange(2400) // 4, alpha="cv")
        .fit(X, X[:, :8].sum(axis=1) / 3 + rng.normal(size=300))
        .result_
    )
    loss = result.cv_loss.mean("fold").values
    assert loss.argmin() + 2 < len(loss) < 80
    assert loss[-1] > loss.min() + result.cv_loss.std("fold")[loss.argmin()] / 2
    assert result.selected[:2].all()


def test_packed_descent_on_a_cluster_meets_the_conditions_of_the_optimum(
    tmp_path, screening, client, monkeypatch
):
    causal = write_cohort(tmp_path, 501, 1500, 2)
    monkeypatch.setattr("dcglasso_dask.genotypes.design.CHUNK_PEOPLE", 200)
    design = dc.open_genotypes(
        tmp_path / "cohort.bed",
        tmp_path / "people.csv",
        "y",
        covariates=["age", "sex"],
        genes=tmp_path / "genes.bed",
    )
    screening()
    monkeypatch.setattr("dcglasso_dask.methods.screening._ROUND_COLUMNS", 600)
    monkeypatch.setattr("dcglasso_dask.solver.least_squares._Descent._extend_gram", None)
    model = dc.GroupLasso(alpha="cv", checkpoint=tmp_path / "checkpoint").fit(design)
    assert set(causal) <= set(model.selected_groups_)
    assert model.result_.attrs["passes"] < 10
    X, y, result = design.X.values, design.y.values, model.result_
    residuals = y - result.path_coef.values @ X.T - result.path_intercept.values[:, None]
    gradients = (
        residuals @ (X - X.mean(axis=0)) / X.std(axis=0) / len(y) / result.alpha.values[:, None]
    )
    assert np.abs(gradients[:, :3]).max() < 1e-2
    ratios = np.linalg.norm(gradients[:, 3:].reshape(len(gradients), -1, 10), axis=2) / np.sqrt(10)
    assert ratios.max() < 1.01
    assert ratios[result.path_norm.values[:, 2:] > 0].min() > 0.98
