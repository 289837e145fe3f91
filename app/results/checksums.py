"""The CRC-32 of every dataset, by which a damaged file is told from a whole one.

A group's attribute `crc32` maps the paths of its datasets to them, as JSON. The file's own leaves
out the runs, each of which has one. HDF5 itself has checksums for the names, shapes and attributes.
"""

import json
import zlib
from collections.abc import Collection
from typing import Any

import h5py
import numpy as np

from slspg.results.files import slabs
from slspg.results.funnel import Stream

_ATTRIBUTE = "crc32"


def _updated(checksum: int, values: Any) -> int:
    array = np.asarray(values)
    if array.dtype.kind in "OSU":
        texts = [text if isinstance(text, bytes) else text.encode() for text in array.flat]
        return zlib.crc32(b"\0".join(texts), checksum)
    return zlib.crc32(array.tobytes(), checksum)


def write_datasets(group: h5py.Group, datasets: dict[str, Any]) -> None:
    """Store arrays, texts and streams, with the checksums of what was meant to be written."""
    checksums = {}
    for path, values in datasets.items():
        if not isinstance(values, Stream):
            group[path], checksums[path] = values, _updated(0, values)
            continue
        dataset = group.create_dataset(path, values.shape, values.dtype, fill_time="never")
        first = checksums[path] = 0
        for slab in values.slabs:
            slab = slab.astype(values.dtype, copy=False)
            dataset[first : first + len(slab)] = slab
            first, checksums[path] = first + len(slab), _updated(checksums[path], slab)
    group.attrs[_ATTRIBUTE] = json.dumps(checksums)


def verify(group: h5py.Group, only: Collection[str] | None = None) -> None:
    """Raise `ValueError` if a dataset has changed. Results from before checksums have none."""
    for path, expected in json.loads(group.attrs.get(_ATTRIBUTE, "{}")).items():
        if only is not None and path not in only:
            continue
        dataset, found = group[path], 0
        for rows in slabs(dataset.shape) if dataset.shape else [()]:
            found = _updated(found, dataset[rows])
        if found != expected:
            raise ValueError(f"it is damaged: {dataset.name} does not match its checksum")
