"""Naming each term's group, and applying the user's own groups on top."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence

from ..errors import InputError, list_some, suggest
from ..tables.names import Names
from .bases import Basis, Polynomial, Spline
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
    n_mains = Counter(term[0].column for term in terms if len(term) == 1)
    for term, keep in terms.items():
        names = names_of(term)
        positions = list(range(len(features), len(features) + len(names)))
        features += names
        sole_main = len(term) == 1 and n_mains[term[0].column] == 1
        name = term[0].column if sole_main else ":".join(map(_label, term))
        if name in defaults:
            raise InputError(f"Two different terms would both make the group {name!r}. Keep one.")
        defaults[name] = positions
        if len(term) == 1:
            by_column[term[0].column] += positions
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


def _label(basis: Basis) -> str:
    curved = isinstance(basis, Polynomial | Spline)
    return f"{basis.kind}({basis.column})" if curved else basis.column


def _resolve(
    given: Mapping[str, Sequence[str]], meanings: Mapping[str, list[int]]
) -> dict[str, list[int]]:
    names = Names(list(meanings), "the table")
    groups = {}
    for group, members in given.items():
        positions = set()
        for member in [members] if isinstance(members, str) else members:
            found = names.get(str(member))
            if found is None:
                raise InputError(
                    f"Group {group!r} names {member!r}, which is neither a column nor a feature."
                    + suggest(member, meanings)
                )
            positions.update(meanings[found])
        if positions:  # A group of dropped columns goes with them.
            groups[group] = sorted(positions)
    return groups
