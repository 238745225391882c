"""``python -m dcglasso_dask`` is the ``dcglasso`` command."""

from .cli import start

if __name__ == "__main__":
    start()
