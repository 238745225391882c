"""Six public tables, each split at random into four fifths to train on and a fifth to test.

The peers' environment imports this too, so the package is imported only where it is needed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

Predict = Callable[[pd.DataFrame], np.ndarray]


@dataclass(frozen=True)
class Task:
    """The column ``y`` is the target, and for counts ``exposure`` is the exposure."""

    train: pd.DataFrame
    test: pd.DataFrame
    family: str

    @property
    def predictors(self) -> list[str]:
        return [name for name in self.train if name not in ("y", "exposure")]

    def null_mean(self, rows: pd.DataFrame) -> np.ndarray:
        """The training rows' mean, or their rate times each row's exposure."""
        if "exposure" in rows:
            return rows.exposure.to_numpy() * self.train.y.sum() / self.train.exposure.sum()
        return np.full(len(rows), self.train.y.mean())

    def explained(self, means: np.ndarray) -> float:
        """The share of the test rows' deviance that these predictions explain."""
        return 1 - self._deviance(means) / self._deviance(self.null_mean(self.test))

    def _deviance(self, means: np.ndarray) -> float:
        y = self.test.y.to_numpy(float)
        if self.family == "gaussian":
            return float(np.sum((y - means) ** 2))
        if self.family == "binomial":
            return -2 * float(np.sum(xlogy(y, means) + xlogy(1 - y, 1 - means)))
        return 2 * float(np.sum(xlogy(y, y / means) + means - y))


def _bike(folder: Path) -> pd.DataFrame:
    hours = pd.read_csv(folder / "bike/hour.csv.gz")
    return hours.loc[:, "season":"windspeed"].assign(y=hours.cnt)


def _california(folder: Path) -> pd.DataFrame:
    districts = pd.read_csv(folder / "california/housing.csv.gz").dropna()
    prices = districts.pop("median_house_value")
    return districts.assign(y=prices / 100_000)


def _adult(folder: Path) -> pd.DataFrame:
    people = pd.read_csv(folder / "adult/adult.csv.gz")
    earns_much = people.pop("income") == ">50K"
    return people.assign(y=1 * earns_much)


def _diamonds(folder: Path) -> pd.DataFrame:
    stones = pd.read_csv(folder / "diamonds/diamonds.csv")
    measures = stones[["carat", "cut", "color", "clarity", "depth", "table", "x", "y", "z"]]
    return measures.rename(columns={"y": "width"}).assign(y=np.log(stones.price))


def _flights(folder: Path) -> pd.DataFrame:
    flown = pd.read_csv(folder / "flights/flights.csv.zip").query("arr_delay.notna()")
    weekday = pd.to_datetime(flown[["year", "month", "day"]]).dt.weekday
    schedule = flown[["sched_dep_time", "sched_arr_time", "carrier", "origin", "dest", "distance"]]
    dates = flown[["month", "day"]].assign(weekday=weekday)
    return dates.join(schedule).assign(y=1 * (flown.arr_delay > 15))


def _fremtpl2(folder: Path) -> pd.DataFrame:
    policies = pd.read_parquet(folder / "fremtpl2/freMTPL2freq.parquet")
    features = policies.drop(columns=["IDpol", "ClaimNb", "Exposure"])
    return features.assign(
        y=np.minimum(policies.ClaimNb, 4), exposure=np.minimum(policies.Exposure, 1)
    )


TABLES = {
    "bike": (_bike, "gaussian"),
    "california": (_california, "gaussian"),
    "adult": (_adult, "binomial"),
    "diamonds": (_diamonds, "gaussian"),
    "flights": (_flights, "binomial"),
    "fremtpl2": (_fremtpl2, "poisson"),
}


def load(name: str, folder: Path) -> Task:
    read, family = TABLES[name]
    rows = read(folder)
    shuffled = rows.iloc[np.random.RandomState(0).permutation(len(rows))].reset_index(drop=True)
    n_train = int(0.8 * len(rows))
    return Task(shuffled[:n_train], shuffled[n_train:], family)


def fitted_additive(task: Task, max_order: int = 2, **parameters: Any) -> tuple[Any, Predict]:
    """An additive model of the training rows, and the function that gives its means."""
    from dcglasso_dask import GAMClassifier, GAMRegressor

    if task.family == "binomial":
        model = GAMClassifier(max_order=max_order, **parameters).fit(task.train, "y")
        return model, lambda rows: model.predict_proba(rows)[:, 1]
    model = GAMRegressor(task.family, max_order=max_order, **parameters)
    model.fit(task.train, "y", exposure="exposure" if "exposure" in task.train else None)
    return model, model.predict
