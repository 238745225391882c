"""Keeping the default suite short."""

import pytest


def slow_but(values, *kept):
    """Parameters of which only ``kept`` run by default, and the others with ``-m slow``."""
    return [
        pytest.param(
            *(value if isinstance(value, tuple) else [value]),
            marks=() if value in kept else pytest.mark.slow,
        )
        for value in values
    ]
