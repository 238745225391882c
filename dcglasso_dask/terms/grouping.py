"""Naming each term's group, and applying the user's own groups on top."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence

from ..errors import InputError, list_some
from ..tables.groups_file import find_members
from .bases import Basis, Factor, Indicator
from .encoding import names_of


def assign_groups(
    terms: Mapping[tuple[Basis, ...], bool],
    given: Mapping[str, Sequence[str]],
    unused_columns: Collection[str],
) -> tuple[dict[str, list[int]], list[str]]:
    """Return each group's feature positions, and the names of the groups always kept.

    ``terms`` maps each product of bases to whether it is always kept.
    """
    features: list[str] = []
    defaults: dict[str, list[int]] = {}
    by_column: dict[str, list[int]] = defaultdict(list)
    kept: set[int] = set()
    mains = [own for own, *rest in terms if not rest and not isinstance(own, Indicator)]
    n_mains = Counter(basis.variable for basis in mains)
    home: dict[str, str] = {}  # the group of each variable's indicator
    for term, keep in terms.items():
        names, (first, *others) = names_of(term), term
        positions = list(range(len(features), len(features) + len(names)))
        features += names
        if isinstance(first, Indicator):  # A monotone group would give it a sign.
            defaults.setdefault(home.get(first.variable, names[0]), []).extend(positions)
        else:
            sole_main = not others and n_mains[first.variable] == 1
            name = (
                first.variable if sole_main else ":".join(_label(own, not others) for own in term)
            )
            if name in defaults:
                raise InputError(
                    f"Two different terms would both make the group {name!r}. Keep one."
                )
            defaults[name] = list(positions)
            if not others and not first.sign:
                home.setdefault(first.variable, name)
        if not others:
            by_column[first.column] += positions
        if keep:
            kept.update(positions)
    repeated = [name for name, count in Counter(features).items() if count > 1]
    if repeated:
        raise InputError(
            f"More than one feature would be named {list_some(repeated)}. Rename the column, or "
            "remove one of the terms that make it."
        )

    meanings = {name: [j] for j, name in enumerate(features)} | defaults | by_column
    groups = _resolve(given, {name: [] for name in unused_columns} | meanings)
    regrouped = {j for positions in groups.values() for j in positions}
    for name, positions in defaults.items():
        if rest := [j for j in positions if j not in regrouped]:
            if name in groups:
                raise InputError(
                    f"The group {name!r} has the name of a column, but does not hold "
                    f"{list_some(features[j] for j in rest)}. Add that, or rename the group."
                )
            groups[name] = rest
    groups = dict(sorted(groups.items(), key=lambda item: item[1][0]))

    always_kept = [name for name, positions in groups.items() if kept.issuperset(positions)]
    if lost := kept.difference(*(groups[name] for name in always_kept)):
        raise InputError(
            f"keep() names {list_some(features[j] for j in sorted(lost))}, but a group is kept or "
            "penalised as a whole. Keep the rest of the group too, or regroup."
        )
    return groups, always_kept


def _label(basis: Basis, alone: bool) -> str:
    """Functions show only where they are needed to tell two terms apart."""
    if alone:
        return basis.form
    is_curve = basis.function and not isinstance(basis, Factor)
    return f"{basis.function}({basis.variable})" if is_curve else basis.variable


def _resolve(
    given: Mapping[str, Sequence[str]], meanings: Mapping[str, list[int]]
) -> dict[str, list[int]]:
    found = find_members(given, meanings) if given else {}
    groups = {name: sorted({j for k in own for j in meanings[k]}) for name, own in found.items()}
    return {name: own for name, own in groups.items() if own}  # Dropped columns take theirs along.
