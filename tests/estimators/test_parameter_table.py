"""The estimators' signatures and docstrings agree with the table of parameters."""

import inspect
import re

import pytest

from dcglasso_dask import estimators, group_lasso_path
from dcglasso_dask.cli import main
from dcglasso_dask.cli.pipeline.spec import ModelSpec
from dcglasso_dask.core.parameter_table import PARAMETERS
from dcglasso_dask.estimators.parameters import ModelSettings
from dcglasso_dask.families import DEFAULTS

ESTIMATORS = [getattr(estimators, name) for name in estimators.__all__ if name[0].isupper()]
# These say how X is read. In a pipeline file they belong to [data].
READING = {"groups", "terms", "missing", "skip_unknown"}


def defaults_of(function):
    return {name: entry.default for name, entry in inspect.signature(function).parameters.items()}


def names_for(method):
    rows = (row for row in PARAMETERS.values() if method in row.methods)
    return {row.python_name for row in rows} - {"method"}


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_an_estimator_takes_the_parameters_of_its_method_and_family(estimator):
    name = estimator.__name__
    method = "gam" if "GAM" in name else "dc" if name.startswith("DC") else "exact"
    reading = {"terms", "missing"} if method == "gam" else READING
    expected = (names_for(method) - set(DEFAULTS)) | reading
    if "GLM" in name or name == "GAMRegressor":
        expected |= {"family", "power", "theta", "exposure_as"}
    if "Cox" in name:
        expected = (expected | {"ties"}) - {"fit_intercept"}
    assert set(defaults_of(estimator)) == expected
    assert expected <= set(re.findall(r"(\w+) : ", estimator.__doc__))


def test_the_path_takes_the_parameters_that_do_not_choose_a_model():
    data = {"X", "y", "sample_weight", "offset", "exposure", "strata", "entry"}
    choosing = {"alpha", "n_folds", "random_state", "checkpoint"}
    expected = (names_for("exact") - choosing) | READING | data | {"family", "alphas"}
    assert set(defaults_of(group_lasso_path)) == expected


@pytest.mark.parametrize("key", [key for key in PARAMETERS if key != "method"])
def test_a_parameter_has_one_default_which_the_table_allows(key):
    row = PARAMETERS[key]
    signatures = [defaults_of(function) for function in (*ESTIMATORS, group_lasso_path)]
    (default,) = {found[row.python_name] for found in signatures if row.python_name in found}
    assert default == DEFAULTS.get(key, default)
    if row.checked_in_python:
        assert getattr(ModelSettings(**{key: default}), key) == default
        assert row.takes_none == (default is None)


def test_each_row_is_a_flag_and_a_key_of_pipeline_files():
    flags = {flag for option in main.commands["fit"].params for flag in option.opts}
    assert {row.flag.name for row in PARAMETERS.values()} <= flags
    assert set(ModelSpec.model_fields) == {*PARAMETERS, "family"}
