"""The forms that X takes in memory, and the products that the solver needs of it.

A `Matrix` stores rows compactly: `Dense`, `Sparse` or `CategoricalMatrix`. To compute with it, code
walks through `Matrix.tiles`, each a few rows in float64 that fit in the processor's cache. A
`Block` is a matrix together with y and the other vectors of the same rows.
"""
