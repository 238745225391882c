"""What a model of a table does beside predicting: explain, validate and export."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..core.locations import Location
from ..errors import InputError
from ..export import DEFAULT_DIALECT, DEFAULT_TABLE, suffix_of_export, write_export
from ..export.description import describe, multiplied
from ..export.weights import as_score_file
from ..stores.atomic import write_file
from ..validation.result import Validation
from .explanation import explanation
from .validating import validate_parts

if TYPE_CHECKING:
    from .base import Model


class Decisions:
    """A mixin of single models and of products, which it knows by their factors."""

    @property
    def _parts(self) -> Sequence[Model]:
        """The fitted models whose linear predictors add up to this one's."""
        raise NotImplementedError

    def explain(self, X: Any, *, reasons: int = 0) -> Any:
        """Split each row's linear predictor into ``base`` and what each selected term adds.

        ``base`` is the mean over the training rows, and each term is measured from its own mean.
        No offset or exposure is included.

        Parameters
        ----------
        X
            As `predict` takes it.
        reasons : int
            Add so many columns, ``reason_1`` and on, that name the row's largest contributions, up
            or down.

        Returns
        -------
        pandas.DataFrame, or a Dask dataframe if X is lazy or a path
            With several classes or responses, each column's name is a pair of the output and the
            term.

        Examples
        --------
        >>> import pandas as pd
        >>> from dcglasso_dask import GroupLasso
        >>> rows = pd.DataFrame({"dose": [0, 2, 0, 2], "sex": [*"ffmm"], "y": [1, 7, 3, 9]})
        >>> GroupLasso(alpha=0).fit(rows, "y").explain(rows[:2], reasons=1).round(6)
           base  dose  sex reason_1
        0   5.0  -3.0 -1.0     dose
        1   5.0   3.0 -1.0     dose
        """
        return explanation(self._parts, X, reasons)

    def validate(
        self,
        X: Any,
        y: Any = None,
        *,
        by: str | Sequence[str] = (),
        against: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        exposure: Any = None,
        unit: Any = None,
        strata: Any = None,
        entry: Any = None,
    ) -> Validation:
        """Set the predictions beside what happened, in one pass over a table.

        Parameters
        ----------
        X, y, sample_weight, offset, exposure, unit, strata, entry
            As `fit` takes them. Each defaults to the column that training had. One that is given
            as values costs a pass to count the rows.
        by : list of str
            Columns to break the totals down by, whether the model has them or not. A function of a
            column, such as ``"month(sold)"``, serves too.
        against : fitted model, optional
            Another model of the same outcome, for a double lift.

        Returns
        -------
        Validation
            Its ``total``, ``by``, ``gini``, ``lift``, ``double_lift``, ``drift`` and ``findings``
            are described in its docstring. It prints as a report, and ``write_page`` adds plots.

        Examples
        --------
        >>> import pandas as pd
        >>> from dcglasso_dask import PoissonGroupLasso
        >>> old = pd.DataFrame({"area": ["city", "farm"] * 50, "claims": [4, 1] * 50})
        >>> model = PoissonGroupLasso(alpha=0).fit(old, "claims")
        >>> found = model.validate(old.assign(claims=[6, 1] * 50), by=["area"])
        >>> found.by["area"][["actual", "expected", "ratio"]].round(2)
              actual  expected  ratio
        area
        city   300.0     200.0    1.5
        farm    50.0      50.0    1.0
        >>> found.findings
        ['The actual total is 40 % above the expected one, which is more than chance explains.']
        """
        vectors = {"y": y, "weight": sample_weight, "offset": offset, "exposure": exposure}
        vectors |= {"unit": unit, "stratum": strata, "entry": entry}
        if against is not None and not isinstance(against, Decisions):
            raise InputError(f"against must be a fitted model; got {type(against).__name__}.")
        rivals = () if against is None else against._parts
        return validate_parts(self._parts, rivals, X, vectors, [by] if isinstance(by, str) else by)

    def export(
        self,
        path: Location,
        dialect: str = DEFAULT_DIALECT,
        table: str = DEFAULT_TABLE,
        *,
        overwrite: bool = False,
    ) -> None:
        """Write the model in a form that predicts without this package.

        Every form is for one unit of exposure and no offset.

        Parameters
        ----------
        path : path or fsspec URL
            Its suffix chooses the form. ``.sql`` is one ``SELECT``. ``.py`` is a module that needs
            only the standard library. ``.xlsx`` has the base rate, the rating tables and a quote
            that formulas price. ``.json`` has the tables for other programs. ``.score`` has the
            variants of a model of genotypes, for ``plink2 --score``.
        dialect : {"postgresql", "duckdb", "sqlite"}
        table : str
            The table that the ``SELECT`` reads.
        overwrite : bool
            Replace a file that exists.

        Examples
        --------
        >>> import runpy
        >>> import pandas as pd
        >>> from dcglasso_dask import GroupLasso
        >>> rows = pd.DataFrame({"dose": [0, 2, 0, 2], "sex": [*"ffmm"], "y": [1, 7, 3, 9]})
        >>> GroupLasso(alpha=0).fit(rows, "y").export("scoring.py")
        >>> round(runpy.run_path("scoring.py")["predict"]({"dose": 1, "sex": "m"}), 6)
        6.0
        """
        if suffix_of_export(path, dialect, table) == ".score":
            if len(self._parts) > 1:
                raise InputError("A .score file holds the variants of one model, not of a product.")
            content = as_score_file(self._parts[0]._fitted_result())
            write_file(path, content.encode(), overwrite=overwrite)
            return
        descriptions = [
            describe(
                part._fitted_result(),
                part._table_encoding(),
                part._fitted_family,
                part.classes_.tolist() if hasattr(part, "classes_") else None,
            )
            for part in self._parts
        ]
        description = multiplied(descriptions) if len(descriptions) > 1 else descriptions[0]
        write_export(description, path, dialect, table, overwrite=overwrite)
