"""The forms that X takes in memory, one a file, and the products that solvers need of it."""
