"""The numerics of the group lasso, on NumPy, SciPy and Numba alone."""
