"""A design as an `xarray.Dataset`, and what its X carries along: groups, weights and more."""

from __future__ import annotations

import json
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..groups import Groups
from ..labels import from_plain, label_array, to_plain
from ..terms import Encoding
from .reading import KEY

_CARRIED = ("weight", "offset", "exposure", "stratum", "unit", "fold")


def row_coordinates(vectors: dict[str, Any]) -> dict[str, Any]:
    """Weights and the like are coordinates, so that X carries them. A mark says they are ours."""
    given = {role: vector for role, vector in vectors.items() if role in _CARRIED}
    return {role: xr.Variable("sample", vector, {KEY: role}) for role, vector in given.items()}


def carried_vectors(X: xr.DataArray) -> dict[str, xr.DataArray]:
    marked = (X.coords[role] for role in _CARRIED if role in X.coords)
    return {str(vector.name): vector for vector in marked if KEY in vector.attrs}


def describe_features(
    n_features: int,
    feature_names: Sequence[Hashable] | None,
    groups: Groups | None,
    encoding: Encoding | None,
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The coordinates along the features, and the attributes of X."""
    features = label_array(range(n_features) if feature_names is None else feature_names)
    coords, attrs = {"feature": features}, {}
    if groups is not None:
        # By feature name, which stays true when columns are selected or reordered.
        members = {name: features[groups[g]].tolist() for g, name in enumerate(groups.names)}
        attrs["groups"] = json.dumps(to_plain(members))
        if not groups.overlap and {*map(type, groups.names)} in ({int}, {str}):
            labels = np.repeat(label_array(groups.names), groups.sizes)
            coords["group"] = labels[np.argsort(groups.columns)]
    if encoding is not None:
        attrs["encoding"] = json.dumps(encoding.to_dict())
    return coords, attrs


def carried_groups(X: xr.DataArray) -> Any:
    """The groups of a design's X among the features that it still has, for `make_groups`."""
    groups = None
    features = X.feature.values.tolist() if "feature" in X.coords else []
    if "groups" in X.attrs and features:
        present, stored = set(features), from_plain(json.loads(X.attrs["groups"]))
        found = {name: [f for f in own if f in present] for name, own in stored.items()}
        groups = {name: own for name, own in found.items() if own}
    if "group" in X.coords and X.coords["group"].ndim == 1:
        labels = X.coords["group"].values.tolist()
        pairs = {(name, feature) for name, own in (groups or {}).items() for feature in own}
        # The user may have assigned other groups since.
        if not pairs or pairs != set(zip(labels, features, strict=True)):
            return labels
    return groups


def carried_encoding(X: xr.DataArray) -> Encoding | None:
    return Encoding.from_dict(json.loads(X.attrs["encoding"])) if "encoding" in X.attrs else None
