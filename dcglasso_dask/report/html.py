"""A result as HTML: a card for notebooks, and a page that stands alone."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any

import jinja2
import numpy as np
import xarray as xr

from .._version import __version__
from ..locations import Location, resolve
from ..stores.atomic import refuse_existing, staged
from .facts import overview
from .summary import ORDINARY, Fitted, fitted_result, is_sharded, strongest_first, summary_table
from .text import number, printable

# The most rows of a table. Beyond a few thousand a browser is slow and a reader lost.
CARD_ROWS = 10
PAGE_ROWS = 2000


def model_card(result: xr.Dataset, *, title: str) -> str:
    """The fit, its warnings and its strongest groups, in the colours of the page around them."""
    return _render("card.html", result, title=title, limit=CARD_ROWS)


def write_page(
    model: Fitted,
    path: Location,
    *,
    title: str | None = None,
    metrics: Mapping[str, float | None] | None = None,
    overwrite: bool = False,
) -> None:
    """Write the tables and plots of a fit as one HTML file that needs no other, and no network.

    Parameters
    ----------
    model : fitted estimator
    path : path or fsspec URL
        Nothing appears there until the page is whole.
    title : str, optional
        The heading. By default the estimator's name.
    metrics : mapping, optional
        Figures to show beside the fit, by name.
    overwrite : bool
        Replace a file that exists.
    """
    from .figures import effect_figures, fit_figures

    result, encoding = fitted_result(model), model.encoding_
    refuse_existing(path, overwrite=overwrite)
    page = _render(
        "page.html",
        result,
        title=title or type(model).__name__,
        limit=PAGE_ROWS,
        metrics=metrics or {},
        figures=fit_figures(result),
        effects=effect_figures(result, encoding) if encoding else [],
        coefficients=_coefficients(result),
        outputs=result["output"].values.tolist() if "output" in result.dims else None,
        data=encoding.describe() if encoding else None,
        version=__version__,
    )
    with staged(path, overwrite=overwrite) as partial:
        fs, name = resolve(partial)
        fs.pipe_file(name, page.encode())


def _render(template: str, result: xr.Dataset, **context: Any) -> str:
    table = summary_table(result).reset_index()
    left_out = table[~table["selected"]]
    nearest = left_out["votes" if is_sharded(result) else "entry_alpha"]
    left_out = left_out.loc[nearest.sort_values(ascending=False, kind="stable").index]
    shared = {
        "facts": overview(result),
        "warnings": result.attrs["warnings"],
        "n_shards": result.sizes["shard"] if is_sharded(result) else None,
        "selected": table.iloc[strongest_first(result)].to_dict("records"),
        "left_out": left_out.to_dict("records"),
        "ordinary": ORDINARY,
    }
    return _templates().get_template(template).render(shared | context)


def _coefficients(result: xr.Dataset) -> list[tuple[Any, Any, float | None]]:
    """Each column in the model: its name, its coefficients, and their norm once standardised."""
    used = result[["coef", "feature_scale"]].isel(feature=result["support"].values)
    coef, names = np.atleast_2d(used["coef"].values).T, used["feature"].values.tolist()
    sizes = coef[:, 0] if used["coef"].ndim == 1 else np.linalg.norm(coef, axis=1)
    rows = list(zip(names, coef, sizes * used["feature_scale"].values, strict=True))
    return [("(intercept)", result["intercept"].values, None)] * ("output" in result.dims) + rows


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        finalize=lambda value: value if hasattr(value, "__html__") else printable(value),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(number=number, commas="{:,}".format)
    return templates
