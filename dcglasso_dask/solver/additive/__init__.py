"""The solver of additive models, in which every term is a lookup table over coded variables.

All that the rows tell of a term is two histograms: of the gradient and of the curvature. Each
term has a Gaussian prior whose scales maximise its marginal likelihood, with the other terms held
fixed. Read the modules in this order:

- `codes`: variables, terms, and the kernels that make histograms and look tables up.
- `smoothers`, `curves`, `surfaces`: the priors, each of which turns histograms into a table.
- `model`: the tables and their priors, while they are fitted.
- `backfitting`: Newton steps on rows in memory, in which the terms take turns. `acceleration`
  speeds them up, and `dispersion` tells how noisy the rows are.
- `refinement`: the same steps for more rows, with one pass each.
- `screening`: the search for interactions.
- `purification`, `bands`: what makes the fitted tables readable.
"""
