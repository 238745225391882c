"""The formula and the encoding of an additive model.

Its training rows are encoded with one code for each variable. The interactions that the fit finds
are added to that encoding afterwards, each as a product of coarser bases.
"""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.labels import as_known
from ..errors import DataWarning, InputError, list_some, suggest
from ..matrices.categorical import CategoricalMatrix
from .bases import Basis, Boolean, Factor
from .encoding import Encoding
from .formula import Formula, FormulaFactor, Product, parse_term
from .lookups import Quantised, Truth, coarser, codes_in

# The functions that ask for a curve without steps or spikes.
SMOOTH_FUNCTIONS = ("smooth", "spline", "poly")


def lookup_type(basis_type: type[Basis]) -> type[Basis]:
    """The class that stands for ``basis_type`` in an additive model."""
    if basis_type is Factor:
        return Factor
    return Truth if basis_type is Boolean else Quantised


def as_additive(formula: Formula) -> Formula:
    """Keep one main effect of each variable, and set the interactions aside by their variables."""
    mains: dict[Product, bool] = {
        term: keep for term, keep in formula.terms.items() if len(term) == 1
    }
    factors = [factor for (factor,) in mains]
    variables = Counter(factor.transform.variable.label for factor in factors)
    if repeated := [name for name, count in variables.items() if count > 1]:
        raise InputError(
            f"An additive model learns one curve for {list_some(repeated)}, but several terms "
            "use that. Keep one."
        )
    if sized := [factor.column for factor in factors if factor.function in ("spline", "poly")]:
        warnings.warn(
            f"An additive model chooses how far a curve bends, so {list_some(sized)} is fitted as "
            "smooth() would be, whatever the df, knots or degree.",
            DataWarning,
            stacklevel=2,
        )
    interactions = [term for term in formula.terms if len(term) > 1]
    for factor in (factor for term in interactions for factor in term):
        is_field = (
            factor == FormulaFactor(factor.transform.variable, "factor") and factor.transform.field
        )
        if not (factor.is_bare or is_field or factor in factors):
            raise InputError(
                f"In an additive model an interaction takes {factor.column!r} as its main effect "
                "does. Give the function as a term of its own, and name just the column here."
            )
    stated = [[factor.transform.variable.label for factor in term] for term in interactions]
    return replace(formula, terms=mains, is_additive=True, interactions=stated)


def find_interaction(encoding: Encoding, name: str | Sequence[str]) -> tuple[int, ...]:
    """The positions of the variables of an interaction such as ``"age:power"``, in rising order."""
    known = {basis.variable: position for position, basis in enumerate(encoding.bases)}
    if isinstance(name, str):
        names = name.split(":")
        if not all(as_known(part, known) in known for part in names):
            *_, term = parse_term(name)
            names = [factor.transform.variable.label for factor in term.factors]
    else:
        names = [*map(str, name)]
    names = [as_known(part, known) for part in names]
    for part in names:
        if part not in known:
            raise InputError(
                f"The interaction {name!r} names {part!r}, which is no predictor."
                f"{suggest(part, known)}"
            )
        if encoding.bases[known[part]].sign:
            raise InputError(
                f"{part!r} is monotone, and the interaction {':'.join(names)!r} could undo that. "
                "Leave one of the two out."
            )
    if len(set(names)) != len(names) or len(names) not in (2, 3):
        raise InputError(f'An interaction has two or three columns, as "a:b"; got {name!r}.')
    return tuple(sorted(known[part] for part in names))


def with_interactions(
    encoding: Encoding,
    interactions: Sequence[tuple[int, ...]],
    coarse_codes: Sequence[Mapping[int, np.ndarray]],
    weights: Sequence[np.ndarray],
) -> Encoding:
    """Add interactions, each given by the positions of its variables, as terms and as groups.

    For each variable, ``coarse_codes`` maps its codes to those in an interaction of two or three,
    and ``weights`` has the weight of each code's rows.
    """
    bases, terms, groups = list(encoding.bases), list(encoding.terms), dict(encoding.groups)
    position_of: dict[tuple[int, int], int] = {}
    n_features = sum(map(len, groups.values()))
    for interaction in interactions:
        order = len(interaction)
        for k in (k for k in interaction if (k, order) not in position_of):
            basis = coarser(encoding.bases[k], coarse_codes[k][order], weights[k])
            if basis not in bases:
                bases.append(basis)
            position_of[k, order] = bases.index(basis)
        terms.append([position_of[k, order] for k in interaction])
        size = int(np.prod([len(bases[k].names) for k in terms[-1]]))
        name = ":".join(encoding.bases[k].variable for k in interaction)
        if name in groups:
            raise InputError(f"The column {name!r} has the name of an interaction. Rename it.")
        groups[name] = list(range(n_features, n_features := n_features + size))
    return replace(encoding, bases=bases, terms=terms, groups=groups, interactions=())


class Recoder:
    """Turns rows with one code for each variable into rows of a model's whole ``encoding``."""

    def __init__(self, encoding: Encoding) -> None:
        self.empty: Any = encoding.empty_matrix()
        mains = {
            bases[0].variable: (position, bases[0])
            for position, (bases, _) in enumerate(encoding.term_features)
            if len(bases) == 1
        }
        self.sources = [mains[basis.variable][0] for basis in encoding.bases]
        # The last entry keeps the code -1 of a new level.
        self.lookups = [
            np.append(codes_in(basis, mains[basis.variable][1]), -1) for basis in encoding.bases
        ]

    def __call__(self, X: CategoricalMatrix) -> CategoricalMatrix:
        codes = np.empty((X.shape[0], len(self.sources)), self.empty.codes.dtype)
        for column, (source, lookup) in enumerate(zip(self.sources, self.lookups, strict=True)):
            codes[:, column] = lookup[X.codes[:, source]]
        return replace(self.empty, codes=codes, numbers=X.numbers)
