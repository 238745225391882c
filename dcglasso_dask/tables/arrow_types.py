"""Converting pandas and Parquet columns to the few Arrow types that `Cells` reads."""

import json
from contextlib import suppress
from datetime import datetime
from typing import Any
from uuid import UUID

import pandas as pd
import pyarrow as pa

from ..core.labels import number_label

_BINARY = (
    pa.types.is_binary,
    pa.types.is_large_binary,
    pa.types.is_binary_view,
    pa.types.is_fixed_size_binary,
)


def from_pandas(column: pd.Series) -> pa.Array:
    """Convert a pandas column of any dtype to a `plain` Arrow array, with NaN as null."""
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.IntervalDtype):
        column = column.astype("category")
    if isinstance(getattr(column.dtype, "categories", None), pd.IntervalIndex | pd.PeriodIndex):
        column = column.cat.rename_categories(str)  # pandas.cut makes such categories.
    if column.dtype == object and _has_several_zones(column):
        # Arrow would convert all times to the first one's zone. As text they keep their clocks.
        column = column.map(str, na_action="ignore")
    try:
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        array = _of_mixed_objects(column.astype(object))
    return plain(array)


def _has_several_zones(column: pd.Series) -> bool:
    first = next((value for value in column if pd.isna(value) is not True), None)
    if not isinstance(first, datetime):
        return False
    return len({str(getattr(value, "tzinfo", None)) for value in column.dropna()}) > 1


def _of_mixed_objects(column: pd.Series) -> pa.Array:
    """Convert objects of mixed types, such as one word among numbers, to floats or else to text."""
    if pd.api.types.infer_dtype(column) == "period":
        return pa.array(column.map(pd.Period.to_timestamp, na_action="ignore"), from_pandas=True)
    texts = column.map(_as_text, na_action="ignore")
    with suppress(ValueError):
        numbers = texts.astype(float)
        if numbers.nunique() == texts.nunique():  # Else labels such as 01 and 1 would merge.
            return pa.array(numbers, from_pandas=True)
    return pa.array(texts.astype(object), pa.string(), from_pandas=True)


def _as_text(value: Any) -> str:
    return number_label(value) if isinstance(value, float) else str(value)


def plain(array: pa.Array | pa.ChunkedArray, field: pa.Field | None = None) -> pa.Array:
    """Combine chunks into one array, and replace extension and binary types by ordinary ones.

    Periods become timestamps, and intervals, UUIDs and bytes become text. The metadata of ``field``
    may name an extension type that Arrow has not loaded.
    """
    if isinstance(array, pa.ChunkedArray):
        if pa.types.is_dictionary(array.type):
            # The categories of all chunks together may overflow a narrow type of index.
            array = array.cast(pa.dictionary(pa.int32(), array.type.value_type))
        array = array.combine_chunks()
    noted = (field and field.metadata) or {}
    name = noted.get(b"ARROW:extension:name", b"").decode()
    details = noted.get(b"ARROW:extension:metadata")
    if isinstance(array.type, pa.BaseExtensionType):
        name, details = array.type.extension_name, None
        if name.startswith("pandas."):
            details = array.type.__arrow_ext_serialize__()
        array = array.storage
    if name == "pandas.period":
        ordinals = array.fill_null(pd.NaT.value).to_numpy()
        periods = pd.PeriodIndex.from_ordinals(ordinals, freq=json.loads(details or "")["freq"])
        return pa.array(periods.to_timestamp(), from_pandas=True)
    if name == "pandas.interval":
        closed = json.loads(details or "")["closed"]
        ends = (array.field(side).to_pandas() for side in ("left", "right"))
        return from_pandas(pd.Series(pd.arrays.IntervalArray.from_arrays(*ends, closed)))
    if name == "arrow.uuid":
        return _by_distinct_value(array, lambda value: str(UUID(bytes=value)))
    if name == "arrow.bool8":
        return array.cast(pa.bool_())
    if pa.types.is_dictionary(array.type):
        return pa.DictionaryArray.from_arrays(array.indices, plain(array.dictionary))
    if any(is_kind(array.type) for is_kind in _BINARY):
        return _by_distinct_value(array.cast(pa.large_binary()), _bytes_as_text)
    return array


def _by_distinct_value(array: pa.Array, as_text: Any) -> pa.Array:
    """Convert an array to text, calling ``as_text`` once for each distinct value."""
    encoded = array.dictionary_encode()
    texts = pa.array([*map(as_text, encoded.dictionary.to_pylist())], pa.large_string())
    return texts.take(encoded.indices)


def _bytes_as_text(value: bytes) -> str:
    """Decode UTF-8. Otherwise 16 bytes are a UUID from an older Arrow, and others become hex."""
    try:
        return value.decode()
    except UnicodeDecodeError:
        return str(UUID(bytes=value)) if len(value) == 16 else value.hex()
