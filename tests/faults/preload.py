"""Imported once by the fork server, so that each new process starts with all this loaded."""

import dask

from tests.faults.support import ESTIMATORS, estimator, make_rows

with dask.config.set(scheduler="sync"):
    for family in ESTIMATORS:
        estimator(family).fit(*make_rows(family))
