"""Groups in which an interaction holds the columns of its main effects too.

Under the latent penalty an interaction then cannot be nonzero without them (Lim and Hastie, 2015).
"""

from collections import defaultdict
from dataclasses import replace
from itertools import combinations

import numpy as np

from ..errors import InputError
from ..groups import Groups
from ..terms import Encoding


def with_main_effects(groups: Groups, encoding: Encoding | None) -> Groups:
    """The terms are those of a table, or else each group is one, named as in ``"a:b"``."""
    if encoding is None:
        names = [str(name) for name in groups.names]
        known, terms = set(names), []
        for g, name in enumerate(names):
            parts = frozenset(name.split(":"))
            terms.append((parts if parts <= known else frozenset([name]), groups[g]))
    else:
        terms = [
            (frozenset(basis.variable for basis in bases), np.arange(at.start, at.stop))
            for bases, at in encoding.term_features
        ]
    features_of, parts_of = defaultdict(list), {}
    for own, features in terms:
        features_of[own].extend(features.tolist())
        if len(own) > 1:
            parts_of.update(dict.fromkeys(features.tolist(), own))
    if not parts_of:
        raise InputError(
            "hierarchy needs interactions: terms such as 'a:b' or 'pairwise()', or groups named "
            "'a', 'b' and 'a:b'."
        )
    members = []
    for g in range(len(groups)):
        columns = set(groups[g].tolist())
        for own in {parts_of[column] for column in columns if column in parts_of}:
            for count in range(1, len(own)):
                for lower in combinations(own, count):
                    columns.update(features_of.get(frozenset(lower), ()))
        members.append(sorted(columns))
    sizes = np.array([len(own) for own in members])
    return replace(
        groups,
        columns=np.concatenate(members),
        starts=np.append(0, np.cumsum(sizes)),
        weights=np.where(groups.by_size, np.sqrt(sizes), groups.weights),
        nested=True,
    )
