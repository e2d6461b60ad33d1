"""Parquet files, and folders of them."""

from pathlib import Path
from typing import Any

import pyarrow as pa

from optcomb.core.errors import InputError
from optcomb.core.messages import Message, Spelling
from optcomb.core.names import find
from optcomb.reading.grid import Grid, grid_from_frame
from optcomb.reading.options import ReadOptions
from optcomb.tables import limits
from optcomb.tables.codes import TableCode


def parquet_dataset(source: Any, base: Path | None = None, schema: Any = None) -> Any:
    """A dataset over a file, a folder, a buffer, or some files of the folder `base` with that folder's `schema`."""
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
        how = {"format": "parquet", "partitioning": partitioning, "partition_base_dir": str(root)}
        dataset = ds.dataset(source, schema, **how)
        if schema is None and len(dataset.files) > 1:  # Arrow would take the first file's columns for all.
            schemas = [dataset.schema, *(fragment.physical_schema for fragment in dataset.get_fragments())]
            return ds.dataset(source, _unified(schemas), **how)
        return dataset
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"Not readable as Parquet: {error} Pass a table file, or a folder of them.") from None


def _partition_keys(folder: Path) -> list[str]:
    child = next((entry for entry in folder.iterdir() if entry.is_dir() and "=" in entry.name), None)
    return [] if child is None else [child.name.split("=")[0], *_partition_keys(child)]


def _unified(schemas: list[Any]) -> Any:
    kinds: dict[str, dict[Any, None]] = {}
    for schema in schemas:
        for field in schema:
            kinds.setdefault(field.name, {})[field.type] = None
    for name in kinds:
        if (first := find(name, kinds)) != name:
            raise InputError(f"The Parquet files spell one column both '{first}' and '{name}'. Rename one of them.")
    return pa.schema([(name, _common_type(list(types))) for name, types in kinds.items()], schemas[0].metadata)


def _common_type(kinds: list[Any]) -> Any:
    """Text, where nothing narrower holds them all; it is then read like any other text."""
    if len(kinds) == 1:
        return kinds[0]
    plain = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds]
    plain = [pa.timestamp("ms") if pa.types.is_date(kind) else kind for kind in plain]
    if any(map(pa.types.is_floating, plain)):
        plain = [pa.float64() if pa.types.is_integer(kind) else kind for kind in plain]
    try:
        return pa.unify_schemas([pa.schema([("", kind)]) for kind in plain], promote_options="permissive").types[0]
    except pa.ArrowException:
        return pa.large_string()


def read_parquet(dataset: Any, options: ReadOptions) -> Grid:
    try:
        width = len(dataset.schema)
        limits.refuse_too_wide(width)
        remedy = Message(
            TableCode.PAST_LIMIT,
            "Partition it by series and pass the folder with {jobs} or {scheduler}.",
            jobs=Spelling("jobs=", "--jobs"),
            scheduler=Spelling("scheduler=", "--scheduler"),
        )
        limits.refuse_past(dataset.count_rows() * width, limits.TABLE_CELLS, "Cells", remedy)
        frame = dataset.to_table().to_pandas(date_as_object=False, split_blocks=True, self_destruct=True)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"The Parquet data is damaged ({error}). Write it again.") from None
    pa.default_memory_pool().release_unused()
    return grid_from_frame(frame, options)
