"""Locks around library code that is not safe on several threads."""

import threading

# NumPy parses a file's header with `ast`, which fails in Python 3.11 if two threads use it at once.
NPY_HEADER_LOCK = threading.Lock()

# Dask's and Matplotlib's settings are one for the process. Threads that overlap in changing them
# for a while would restore each other's changes for good.
SETTINGS_LOCK = threading.RLock()
