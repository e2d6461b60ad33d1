"""Open a file, a Parquet dataset or standard input as a grid, by what it contains."""

import os
import sys
from pathlib import Path
from typing import Any

import pyarrow as pa

from optcomb.errors import InputError
from optcomb.reading.delimited import read_delimited
from optcomb.reading.grid import Grid, grid_from_frame
from optcomb.reading.options import ReadOptions
from optcomb.tables import limits

_TOO_LARGE = "Save it as a partitioned Parquet dataset."


def open_grid(source: Any, options: ReadOptions) -> Grid:
    """`source` is a path, "-" for standard input, or data in memory."""
    if not isinstance(source, str | os.PathLike):
        return grid_from_frame(source, options)
    path = Path(source)
    if str(source) == "-":
        raw = sys.stdin.buffer.read(limits.FILE_BYTES + 1)
        limits.refuse_past(len(raw), limits.FILE_BYTES, "Bytes on standard input", _TOO_LARGE)
    elif is_parquet(path):
        return read_parquet(parquet_dataset(path), options)
    else:
        raw = read_bytes(path, limits.FILE_BYTES, _TOO_LARGE)
    if raw.startswith(b"PAR1"):
        return read_parquet(parquet_dataset(pa.py_buffer(raw)), options)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        from optcomb.reading.workbooks import read_workbook

        return read_workbook(raw, options)
    if raw.startswith(b"\x1f\x8b"):
        raw = _gunzip(raw)
    return read_delimited(raw, options)


def read_bytes(path: Path, limit: int, remedy: str) -> bytes:
    try:
        limits.refuse_past(path.stat().st_size, limit, f"Size of {path} in bytes", remedy)
        with path.open("rb") as file:
            raw = file.read() if path.is_file() else file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    limits.refuse_past(len(raw), limit, f"Size of {path} in bytes", remedy)
    return raw


def _gunzip(raw: bytes) -> bytes:
    import gzip
    import io
    import zlib

    try:
        with gzip.open(io.BytesIO(raw)) as packed:
            size = 0
            while block := packed.read(1 << 24):
                size += len(block)
                limits.refuse_past(size, limits.UNPACKED_BYTES, "Unpacked size in bytes", _TOO_LARGE)
        return gzip.decompress(raw)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"The gzip file is damaged ({error}). Pack it again.") from None


def is_parquet(path: Path) -> bool:
    try:
        if path.is_dir():
            return True
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(4) == b"PAR1"
    except OSError:
        return False


def parquet_dataset(source: Any, base: Path | None = None) -> Any:
    """A dataset over a file, a folder, a buffer, or some files of the folder `base`."""
    import pyarrow.dataset as ds

    try:
        if isinstance(source, pa.Buffer):
            form = ds.ParquetFileFormat()
            fragment = form.make_fragment(source)
            return ds.FileSystemDataset([fragment], fragment.physical_schema, form)
        # Folder names such as series=007 are labels, so they must stay text.
        root = base or Path(source)
        keys = _partition_keys(root) if root.is_dir() else []
        partitioning = ds.partitioning(pa.schema([(name, pa.string()) for name in keys]), flavor="hive")
        return ds.dataset(source, format="parquet", partitioning=partitioning, partition_base_dir=str(root))
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"Not readable as Parquet: {error} Pass a table file, or a folder of Parquet files.") from None


def _partition_keys(folder: Path) -> list[str]:
    child = next((entry for entry in folder.iterdir() if entry.is_dir() and "=" in entry.name), None)
    return [] if child is None else [child.name.split("=")[0], *_partition_keys(child)]


def read_parquet(dataset: Any, options: ReadOptions) -> Grid:
    try:
        width = len(dataset.schema)
        limits.refuse_too_wide(width)
        remedy = "Partition it by series and pass the folder with --jobs or --scheduler."
        limits.refuse_past(dataset.count_rows() * width, limits.TABLE_CELLS, "Cells", remedy)
        frame = dataset.to_table().to_pandas(date_as_object=False, split_blocks=True, self_destruct=True)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"The Parquet data is damaged ({error}). Write it again.") from None
    pa.default_memory_pool().release_unused()
    return grid_from_frame(frame, options)
