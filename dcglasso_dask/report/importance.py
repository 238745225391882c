"""The selected terms, by how much each moves the prediction."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from .effects import Effects
from .summary import features_of, labels, p_values_of, strongest_first


@dataclass(frozen=True)
class Term:
    name: Hashable
    # The standard deviation over the rows of what it adds to the linear predictor.
    spread: float
    # Those that its effect is shown by; none for a group of many, or of an array's columns.
    variables: tuple[str, ...] = ()
    p_value: float | None = None


def ranked_terms(
    result: xr.Dataset, effects: Effects | None, inference: xr.Dataset | None
) -> list[Term]:
    names, norms, p_values = labels(result), result["group_norm"].values, p_values_of(inference)
    terms: dict[Hashable, Term] = {}
    for group in strongest_first(result).tolist():
        name, used = names[group], set()
        if effects:
            bases = effects.encoding.terms_of(features_of(result, group))
            used = {tuple(basis.variable for basis in own) for own in bases}
        variables = used.pop() if len(used) == 1 else ()
        if not (effects and variables and effects.can_show(variables)):
            terms[group] = Term(name, float(norms[group]), (), p_values.get(name))
            continue
        # An interaction gives each of its variables an effect on average, selected or not.
        for own in dict.fromkeys([variables, *((one,) for one in variables)]):
            if frozenset(own) not in terms and (spread := _spread(effects, own)) is not None:
                label = ":".join(own)
                p_value = p_values.get(label, p_values.get(name) if own == variables else None)
                terms[frozenset(own)] = Term(label, spread, own, p_value)
        whole = Term(":".join(variables), float(norms[group]), variables, p_values.get(name))
        terms.setdefault(frozenset(variables), whole)
    return sorted(terms.values(), key=lambda term: (-term.spread, str(term.name)))


def _spread(effects: Effects, variables: tuple[str, ...]) -> float | None:
    """That of a pair is what the two do beyond their separate effects. None if rows are unknown."""
    if not effects.can_show(variables) or any(
        np.isnan(effects.grid(own).rows[0]) for own in variables
    ):
        return None
    effect = effects.of(variables)
    values, weights = effect.fitted, effect.rows
    if np.isnan(weights).any():
        weights = np.outer(*(grid.rows + 1e-9 for grid in effect.grids))
    for axis, grid in enumerate(effect.grids if variables[1:] else ()):
        alone = (effects.features([grid]) @ effects.coef.T).T
        values = values - np.expand_dims(alone, 2 - axis)
    values, weights = values.reshape(len(values), -1), weights.ravel() / weights.sum()
    return float(np.sqrt(np.sum((values - (values @ weights)[:, None]) ** 2 @ weights)))
