"""Dask plumbing, with no statistics.

- `rows`: the rows to fit, and what a pass over them is. Start here.
- `shared_passes`: one pass that serves several solvers.
- `splits`, `shards` and `shuffle`: which rows belong together, and how they get there.
- `graphs` and `chunks`: building and running task graphs, and cutting arrays.
- `cluster` and `threads`: the workers, memory and threads that there are to use.
- `checkpoint` and `progress`: resuming a fit, and showing how far it is.
"""
