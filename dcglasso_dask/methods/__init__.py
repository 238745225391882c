"""The statistics: vote, average, refinement, the exact path and cross-validation."""
