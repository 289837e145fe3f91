"""Stores and verifies the CRC-32 of every dataset, so that a damaged file is detected.

A group's attribute `crc32` is a JSON object that maps the paths of its datasets to their checksums.
The attribute of the file leaves out the runs, since each run has its own. HDF5 itself has checksums
for the names, shapes and attributes.
"""

import json
import zlib
from collections.abc import Collection
from typing import Any

import h5py
import numpy as np

from slspg.results.files import slabs
from slspg.results.funnel import Stream
from slspg.solvers.arrays import Array

_ATTRIBUTE = "crc32"


def _plain(values: Any) -> Array:
    """Return the values as an array, in which any strings have a fixed length.

    HDF5 keeps strings of variable length in a heap, and can hang if that is damaged.
    """
    if (array := np.asarray(values)).dtype.kind != "U":
        return array
    encoded = np.asarray(np.char.encode(array))
    return encoded.astype(h5py.string_dtype("utf-8", encoded.itemsize))


def write_datasets(group: h5py.Group, datasets: dict[str, Any]) -> None:
    """Store arrays, texts and streams, with the checksums of what was meant to be written."""
    checksums = {}
    for path, values in datasets.items():
        if not isinstance(values, Stream):
            group[path] = array = _plain(values)
            checksums[path] = zlib.crc32(array.tobytes())
            continue
        dataset = group.create_dataset(path, values.shape, values.dtype, fill_time="never")
        first = checksums[path] = 0
        for slab in values.slabs:
            slab = slab.astype(values.dtype, copy=False)
            dataset[first : first + len(slab)] = slab
            first, checksums[path] = first + len(slab), zlib.crc32(slab.tobytes(), checksums[path])
    group.attrs[_ATTRIBUTE] = _plain(json.dumps(checksums))


def verify(group: h5py.Group, only: Collection[str] | None = None) -> None:
    """Raise `ValueError` if a dataset has changed. Results from before checksums have none."""
    for path, expected in json.loads(group.attrs.get(_ATTRIBUTE, "{}")).items():
        if only is not None and path not in only:
            continue
        dataset, found = group[path], 0
        for rows in slabs(dataset.shape) if dataset.shape else [()]:
            found = zlib.crc32(dataset[rows].tobytes(), found)
        if found != expected:
            raise ValueError(f"it is damaged: {dataset.name} does not match its checksum")
