"""What another tool's array says of its own values: which are missing, and how they are packed.

These are the attributes of the CF conventions, which xarray writes.
"""

import base64
import struct
import warnings
from collections.abc import Mapping
from typing import Any

import xarray as xr
import zarr

from ..errors import DataWarning

_PACKING = ("scale_factor", "add_offset", "_Unsigned")
CONVENTIONS = ("_FillValue", "missing_value", *_PACKING)


def conventions(array: zarr.Array) -> dict[str, Any]:
    found: dict[str, Any] = {key: array.attrs[key] for key in CONVENTIONS if key in array.attrs}
    if array.dtype.kind == "f" and isinstance(fill := found.get("_FillValue"), str):
        encoded = fill.endswith("=")
        found["_FillValue"] = (
            struct.unpack("<d", base64.b64decode(fill))[0] if encoded else float(fill)
        )
    # In format 2, xarray keeps the mark as Zarr's fill value, whose default is 0.
    in_fill_value = array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs
    if in_fill_value and array.fill_value is not None and array.dtype.kind in "iuf":
        if array.fill_value != 0 or found.keys() & _PACKING:
            found.setdefault("_FillValue", array.fill_value)
        elif "_FillValue" not in found:
            warnings.warn(
                f"The array {array.path!r} has the fill value 0, and its zeros count as numbers. "
                "If they mark missing values, pass it as xarray.open_zarr gives it.",
                DataWarning,
                stacklevel=2,
            )
    return found


def decoded(values: Any, attrs: Mapping[Any, Any]) -> Any:
    """A NumPy or dask array unpacked, and with NaN for its marks."""
    stated = {key: attrs[key] for key in CONVENTIONS if key in attrs}
    if not stated or values.dtype.kind not in "iuf":
        return values
    dims = [f"axis {k}" for k in range(values.ndim)]
    return xr.decode_cf(xr.Dataset({"values": (dims, values, stated)}))["values"].data
