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
from .groups import ORDINARY, Fitted, is_sharded, number, printable, strongest_first, summary_table
from .summary import ModelSummary, metric_rows, overview, p_value_text
from .tables import coefficient_table

# The most rows of a table. Beyond a few thousand a browser is slow and a reader lost.
CARD_ROWS = 10
PAGE_ROWS = 2000


def model_card(model: Fitted) -> str:
    """The page's first answers, in the colours of the notebook around them."""
    return _render("card.html", ModelSummary(model), title=type(model).__name__, limit=CARD_ROWS)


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
    from .illustrations import fit_figures, quality_figures, term_sections

    story = ModelSummary(model)
    refuse_existing(path, overwrite=overwrite)
    page = _render(
        "page.html",
        story,
        title=title or (f"A model of {story.target}" if story.encoding else type(model).__name__),
        limit=PAGE_ROWS,
        metrics=metrics or {},
        quality=quality_figures(story),
        sections=term_sections(story),
        figures=fit_figures(story.result),
        coefficients=_coefficients(story.result),
        refit=[]
        if story.inference is None
        else coefficient_table(story.result, story.inference).to_dict("records"),
        data=story.encoding.describe() if story.encoding else None,
        version=__version__,
    )
    write_file(path, page.encode(), overwrite=overwrite)


def _render(template: str, story: ModelSummary, **context: Any) -> str:
    result, evaluation = story.result, story.evaluation
    table = summary_table(result).reset_index()
    left_out = table[~table["selected"]]
    nearest = left_out["votes" if is_sharded(result) else "entry_alpha"]
    left_out = left_out.loc[nearest.sort_values(ascending=False, kind="stable").index]
    shared = {
        "facts": overview(result),
        "story": story,
        "scores": [] if evaluation is None else metric_rows(evaluation),
        "has_refit": story.inference is not None,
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
    templates.filters.update(number=number, commas="{:,}".format, p_value=p_value_text)
    return templates
