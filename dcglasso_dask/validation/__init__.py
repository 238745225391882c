"""A model beside what happened: totals with intervals, lift, and drift of the predictors.

`one_pass.py` reads a table once. From each partition it takes the sums of `totals.py`, by the keys
of `breakdown.py`, and the counts of `drift.py`. `result.py` turns those into a `Validation`, which
`display.py` shows.
"""
