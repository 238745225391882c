"""The statistics: what is computed from the rows, and in which order.

- `exact` and `first_pass`: the path on all rows, out of core. Start here.
- `divide_and_conquer`, `vote` and `average`: DC-gLasso, of Chen and Zhu (2016).
- `refine` and `stepwise`: corrections to a vote, and diagnostics of a selection.
- `criteria` and `cross_validation`: the choice of alpha. `dispersion`: a family's extra parameter.
- `inference`, `sandwich` and `estimates`: standard errors and tests on new rows.
- `predict` and `evaluation`: predictions and their metrics.
- `responses`: checks of y and the exposure. `resume`: what a checkpoint keeps.
"""
