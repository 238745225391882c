"""The Dask graphs: sharding, the vote, the refit, reductions and the exact fit."""
