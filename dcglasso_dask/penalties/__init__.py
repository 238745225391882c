"""The penalties, one a file."""
