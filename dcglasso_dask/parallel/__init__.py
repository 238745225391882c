"""Dask plumbing: passes, shards, progress and checkpoints."""
