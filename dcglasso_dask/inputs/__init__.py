"""Input validation: whatever a user passes becomes a `Design` to fit, or `Rows` to predict.

Start at `reading`. The "vectors" are the values that go with each row of X: y, the weight, the
offset, the exposure, the stratum, the unit and the fold. They travel in a dict, keyed by the
field names of `Rows`, and each is an array, the name of a column, or None.
"""
