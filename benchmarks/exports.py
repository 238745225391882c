"""One row at a time: the exported module against `predict`."""

import os
import runpy
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from .page import Table
from .public_tables import fitted_additive, load
from .timing import best_of

N_ROWS = 5000


def exports(folder: Path) -> Iterator[Table]:
    if "DCGLASSO_DATA" not in os.environ:
        print("The exports are left out: set DCGLASSO_DATA to the folder of the public tables.")
        return
    warnings.simplefilter("ignore")
    task = load("fremtpl2", Path(os.environ["DCGLASSO_DATA"]))
    additive, _ = fitted_additive(task)
    tariff = additive.simplify(task.train, max_bands=8, min_share=0.002)
    quotes = task.test[task.predictors][:N_ROWS]
    rows = quotes.to_dict("records")
    header = ["Model", "Table entries", "Deviance explained", "The module", "`predict`", "Ratio"]
    table = Table("exports", [*header, "Largest relative difference"])
    for name, model in ("additive", additive), ("simplified", tariff):
        model.export(folder / f"{name}.py")
        predict = runpy.run_path(str(folder / f"{name}.py"))["predict"]
        seconds, found = best_of(partial(lambda score: [*map(score, rows)], predict))
        of_module, of_predict = seconds / N_ROWS, best_of(partial(model.predict, rows[0]))[0]
        simplified = model.result_.attrs.get("simplified")
        table.add(
            name,
            f"{simplified['n_relativities'] if simplified else model.support_.sum():,}",
            f"{task.explained(model.predict(task.test)):.4f}",
            f"{1e6 * of_module:.1f} µs",
            f"{1e3 * of_predict:.1f} ms",
            f"**{of_predict / of_module:.0f}×**",
            f"{np.abs(found / model.predict(quotes) - 1).max():.0e}",
        )
    yield table
