"""A result as HTML: a card for notebooks, and a page that stands alone."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any

import jinja2
import numpy as np
import xarray as xr

from .._version import __version__
from ..core.locations import Location
from ..stores.atomic import refuse_existing, write_file
from .groups import Fitted, number, parts_of, printable
from .studies import findings, update_lines
from .summary import ModelSummary, p_value_text
from .tables import coefficient_table

# The most rows of a table. Beyond a few thousand a browser is slow and a reader lost.
CARD_ROWS = 10
PAGE_ROWS = 2000


def model_card(model: Fitted) -> str:
    """Return the HTML that a notebook shows for a fitted model, in the notebook's colours."""
    summary = ModelSummary(model)
    return _of_model("card.html", summary, title=summary.estimator_name, limit=CARD_ROWS)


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
        After ``assess``, the page also has its held-out metrics and intervals.
    path : path or fsspec URL
        Nothing appears there until the page is whole.
    title : str, optional
        The heading. By default it names the target.
    metrics : mapping, optional
        Figures to show beside the fit, by name.
    overwrite : bool
        Replace a file that exists.

    Examples
    --------
    >>> from dcglasso_dask import GroupLasso, report
    >>> from dcglasso_dask.datasets import simulate
    >>> data = simulate(1, 2000)
    >>> report.write_page(GroupLasso(data.groups).fit(data.X, data.y), "report.html")
    """
    summaries = [ModelSummary(part) for part in parts_of(model)]
    refuse_existing(path, overwrite=overwrite)
    first = summaries[0]
    targets = " times ".join(summary.target for summary in summaries)
    default_title = f"A model of {targets}" if first.encoding else first.estimator_name
    bodies = [_page_body(summary, metrics or {}, len(summaries) > 1) for summary in summaries]
    write_bodies(path, title or default_title, bodies, overwrite=overwrite)


def _page_body(summary: ModelSummary, metrics: Mapping[str, float | None], is_part: bool) -> str:
    # Imported here, because it loads Matplotlib.
    from .illustrations import fit_figures, quality_figures, study_figures, term_sections

    refit = []
    if summary.refit is not None:
        refit = coefficient_table(summary.result, summary.refit).to_dict("records")
        fitted = coefficient_table(summary.result)["coef"]
        refit = [row | {"fitted": coef} for row, coef in zip(refit, fitted, strict=True)]
    return _of_model(
        "page.html",
        summary,
        is_part=is_part,
        limit=PAGE_ROWS,
        metrics=metrics,
        quality=quality_figures(summary),
        update=update_lines(summary.result),
        findings=[
            (finding, study_figures(summary, finding)) for finding in findings(summary.model)
        ],
        sections=term_sections(summary),
        figures=fit_figures(summary.result),
        coefficients=[] if summary.is_additive else _coefficients(summary.result),
        refit=refit,
        data=summary.encoding.describe() if summary.encoding else None,
    )


def write_bodies(path: Location, title: str, bodies: list[str], *, overwrite: bool) -> None:
    """Write rendered pieces of HTML as one page."""
    page = render("document.html", title=title, bodies=bodies, version=__version__)
    write_file(path, page.encode(), overwrite=overwrite)


def render(template: str, **context: Any) -> str:
    """Fill a template. Every value is escaped."""
    return _templates().get_template(template).render(context)


def _of_model(template: str, summary: ModelSummary, **context: Any) -> str:
    return render(
        template,
        summary=summary,
        has_tests=summary.inference is not None,
        has_refit=summary.refit is not None,
        has_intervals=summary.interval_level is not None,
        **context,
    )


def _coefficients(result: xr.Dataset) -> list[tuple[Any, Any, float | None]]:
    """Each column in the model: its name, its coefficients, and their norm once standardised."""
    used = result[["coef", "feature_scale"]].isel(feature=result["support"].values)
    coef, names = np.atleast_2d(used["coef"].values).T, used["feature"].values.tolist()
    sizes = coef[:, 0] if used["coef"].ndim == 1 else np.linalg.norm(coef, axis=1)
    rows = list(zip(names, coef, sizes * used["feature_scale"].values, strict=True))
    if "output" in result.dims:
        return [("(intercept)", result["intercept"].values, None), *rows]
    return rows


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
    templates.filters.update(number=number, commas="{:,}".format, p_value=p_value_text)
    return templates
