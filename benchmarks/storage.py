"""What the codec and the chunk size do to a fit."""

import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec

from dcglasso_dask import DCGroupLasso

from .cluster import cost_of, small_cluster
from .large_data import sorted_rows
from .out_of_core import bare_pass, make_store
from .page import Table, duration
from .timing import best_of

CODECS = {"None": [], "Blosc LZ4": [BloscCodec(cname="lz4", clevel=5)], "Zstandard": [ZstdCodec()]}


def storage(folder: Path) -> Iterator[Table]:
    path, values = folder / "array.zarr", sorted_rows(400_000).compute()[:, :-1]
    table = Table("codecs", ["Values", "Compression", "Size", "A pass of read and `X'X`"])
    with small_cluster():
        for kind, X in {
            "Real numbers": values,
            "Mostly zeros": values * (np.abs(values) > 2),
        }.items():
            for name, codecs in CODECS.items():
                array = zarr.create_array(
                    path,
                    data=X,
                    chunks=(14_000, 300),
                    compressors=[*codecs, Crc32cCodec()],
                    overwrite=True,
                )
                seconds = best_of(partial(bare_pass, da.from_zarr(array)))[0]
                table.add(kind, name, f"{array.nbytes_stored() / X.nbytes:.0%}", duration(seconds))
    yield table

    table = Table("chunks", ["Chunk", "A Gaussian fit of 2.4 GB", "Peak memory: worker / client"])
    del values, X
    for megabytes in (2, 8, 32, 128):
        shutil.rmtree(path)
        make_store(path, 1_000_000, shuffle=False, chunk_rows=megabytes * 2**20 // 2400)
        cost = cost_of(lambda: best_of(lambda: DCGroupLasso(n_shards=2).fit(path))[0])
        table.add(f"{megabytes} MB", duration(cost.result), cost.memory)
    yield table
