"""``python -m dcglasso_dask`` is the ``dcglasso`` command."""

from .cli import main

if __name__ == "__main__":
    main(prog_name="dcglasso")
