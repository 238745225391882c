"""Designs, models and predictions on disk.

`designs`, `models` and `predictions` each define a format. They share `reading` and `writing`
for Zarr stores, `arrays` for lazy reads, and `atomic` for writes that may be interrupted.
"""
