"""A column that is carried through to the predictions as it stands."""

from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from ..parallel.chunks import from_tasks
from .cells import is_text, trim
from .partitions import Batch
from .table import Table


def take_column(table: Table, name: str) -> tuple[Any, pa.DataType]:
    """A column's values as they stand, as objects, and an Arrow type that holds them all.

    The values are lazy unless the table is a pandas dataframe.
    """
    columns = {name: table.names.find(name, "to carry through")}
    counts, types = zip(*table.reduce(_count_and_type, columns, _join), strict=True)
    known = {own for own, count in zip(types, counts, strict=True) if count} - {pa.null()}
    whole = all(pa.types.is_integer(own) and own != pa.uint64() for own in known)
    common = known.pop() if len(known) == 1 else pa.int64() if known and whole else pa.string()
    parts = table.map(partial(_verbatim, common), columns)
    values = np.concatenate(parts) if table.in_memory else from_tasks(parts, counts, object)
    return values, common


def _verbatim(common: pa.DataType, batch: Batch) -> np.ndarray:
    (array,) = batch.arrays.values()
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    values = (trim(array) if is_text(array.type) else array).to_pylist()
    if common == pa.string():
        values = [value if value is None else str(value) for value in values]
    return np.fromiter(values, dtype=object, count=batch.n_rows)


def _count_and_type(batch: Batch) -> list[tuple[int, pa.DataType]]:
    (array,) = batch.arrays.values()
    own = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
    return [(batch.n_rows, pa.string() if is_text(own) else own)]


def _join(lists: Sequence[list[Any]]) -> list[Any]:
    return list(chain.from_iterable(lists))
