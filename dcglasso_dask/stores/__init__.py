"""Designs, models and predictions on disk."""
