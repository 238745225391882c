"""How a fitted model shows itself: as HTML, as a table and in plots.

Matplotlib and the report package are imported on first use, so that fitting needs neither.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import TYPE_CHECKING, Any

from sklearn import get_config
from sklearn.utils import estimator_html_repr

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes

    from ..stores.models import Schema
    from ..terms import Encoding


class Display:
    """A mixin that must come before scikit-learn's ``BaseEstimator``, whose display it extends.

    Every plot draws on ``ax``, or on a new pyplot figure, and returns the axes.
    """

    result_: xr.Dataset
    encoding_: Encoding | None
    evaluation_: xr.Dataset | None
    inference_: xr.Dataset | None
    _training_totals: xr.Dataset | None
    _assessed: bytes
    _coefficient_bytes: Callable[[], bytes]
    _schema: Schema
    _fitted_result: Callable[[], xr.Dataset]

    def summary(self) -> pd.DataFrame:
        """A table with a row for each group, in the model's order, indexed by its label.

        The columns are ``selected``, ``status``, ``size``, ``weight`` and ``norm`` (of the
        coefficients of standardised columns). Divide and conquer adds ``votes``; an exact fit
        adds ``entry_alpha``, the largest alpha of the path at which the group is nonzero; and an
        additive model each term's ``gain`` in log marginal likelihood and its ``df``.
        """
        from ..report import summary_table

        return summary_table(self._fitted_result())

    def importance(self) -> pd.DataFrame:
        """A table of the selected terms, the most important first.

        ``importance`` is the standard deviation, over the training rows, of what the term adds to
        the linear predictor.

        Examples
        --------
        >>> from dcglasso_dask import GroupLasso
        >>> GroupLasso({"dose": [0]}, alpha=0).fit([[0], [2]], [1, 7]).importance().round(6)
              importance
        term
        dose         3.0
        """
        from ..report.tables import importance_table

        result = self._fitted_result()
        return importance_table(result, self.encoding_, self._schema.spreads_over_norms)

    def coefficients(self, inference: xr.Dataset | None = None) -> pd.DataFrame:
        """A table with a row for each selected feature: ``group``, ``feature`` and ``coef``.

        Several classes or responses add the column ``output``. Given the result of `infer`,
        ``coef`` is that refit's, with its ``std_error``, ``low``, ``high`` and ``reason``.

        Examples
        --------
        >>> from dcglasso_dask import GroupLasso
        >>> model = GroupLasso({"dose": [0]}, alpha=0).fit([[0], [1], [3]], [1, 3, 7])
        >>> model.coefficients()
          group  feature  coef
        0  dose        0   2.0
        """
        from ..report.tables import coefficient_table

        return coefficient_table(self._fitted_result(), inference)

    def effects(self, term: Hashable, inference: xr.Dataset | None = None) -> pd.DataFrame:
        """What a column, or a pair such as ``"age:sex"``, adds to the linear predictor.

        That is through every term that uses it, with the other columns averaged.

        Parameters
        ----------
        term : str
            For any other group, and for a model of arrays, the table has its coefficients.
        inference : xarray.Dataset, optional
            The result of `infer`, for that refit's effects with their intervals.

        Returns
        -------
        pandas.DataFrame
            Indexed by level, cell or grid point. ``effect`` is on the scale of the link, against
            the level or cell with the most weight, or a number's median. ``ratio`` is its
            exponential, for log and logit links. ``rows`` counts the table's rows there. An
            inference adds ``low`` and ``high`` on the scale of the link, and a ``reason`` for NaN.
            Without one, an additive model gives its 95 % posterior band as ``low`` and ``high``.

        Examples
        --------
        >>> import pandas as pd
        >>> from dcglasso_dask import PoissonGroupLasso
        >>> table = pd.DataFrame({"area": ["city", "farm", "farm"] * 2, "claims": [4, 1, 1] * 2})
        >>> PoissonGroupLasso(alpha=0).fit(table, "claims").effects("area").round(2)
              effect  ratio  rows
        area
        city    1.39    4.0     2
        farm    0.00    1.0     4
        """
        from ..report.tables import effect_table

        return effect_table(self._fitted_result(), self.encoding_, term, inference)

    def plot_importance(self, ax: Axes | None = None) -> Axes:
        """The `importance` of the leading terms."""
        from ..report.plots import plot_importance

        return plot_importance(self.importance()["importance"], ax)

    def plot_votes(self, ax: Axes | None = None) -> Axes:
        """Which shard voted for which group, beside each group's count and the threshold."""
        from ..report.plots import plot_votes

        return plot_votes(self._fitted_result(), ax)

    def plot_path(self, ax: Axes | None = None, *, shard: Hashable | None = None) -> Axes:
        """Each group's norm as alpha falls.

        Divide and conquer keeps the paths of its first few shards, of which ``shard`` picks one by
        its label or number. The default is the first.
        """
        from ..report.plots import plot_path

        return plot_path(self._fitted_result(), ax, shard=shard)

    def plot_criterion(self, ax: Axes | None = None) -> Axes:
        """The curve that chose alpha: an information criterion, or the held-out loss."""
        from ..report.plots import plot_criterion

        return plot_criterion(self._fitted_result(), ax)

    def plot_coefficients(
        self, ax: Axes | None = None, *, groups: Iterable[Hashable] | None = None
    ) -> Axes:
        """Coefficients of standardised columns, with their spread if shards were averaged.

        Shows the 30 largest in ``groups``, which defaults to the selected ones.
        """
        from ..report.plots import plot_coefficients

        return plot_coefficients(self._fitted_result(), ax, groups=groups)

    def plot_effect(
        self, term: Hashable, ax: Axes | None = None, *, output: Hashable | None = None
    ) -> Axes:
        """What a column, or a pair such as ``"carat:cut"``, adds to the linear predictor.

        The effect includes every term that uses the columns, averaged over the other columns; zero
        is its average over the training rows. Where there are no rows, a curve fades and a cell is
        blank. For any other group, and for a model fitted on
        arrays, the plot shows the group's coefficients. ``output`` picks one of several responses
        or classes, which a pair of columns needs.
        """
        from ..report.plots import plot_effect

        return plot_effect(self._fitted_result(), self.encoding_, term, ax, output)

    def _repr_html_(self) -> str | None:
        if get_config()["display"] != "diagram":
            return None
        if not hasattr(self, "result_"):
            return estimator_html_repr(self)
        from ..report import model_card

        return model_card(self)

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        html = self._repr_html_()
        return {"text/plain": repr(self)} | ({"text/html": html} if html else {})
