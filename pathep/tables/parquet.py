"""Parquet files. The columns are taken as stored, and no type is rebuilt from the metadata."""

from __future__ import annotations

import ast
import json
from typing import IO, Any

from pathep.tables.frames import from_frame
from pathep.tables.request import library
from pathep.tables.table import Table, check_size


def read_parquet(stream: IO[bytes]) -> Table:
    """The table in a Parquet file, with the index and header that pandas noted beside it."""
    import pandas as pd

    arrow = library("pyarrow", "parquet", "a Parquet file")
    if tuple(map(int, arrow.__version__.split(".")[:2])) < (16, 0):  # some unpickle the schema
        raise ValueError('a Parquet file needs pyarrow 16 or later: pip install "pathep[parquet]"')
    parquet = library("pyarrow.parquet", "parquet", "a Parquet file")
    try:
        file = parquet.ParquetFile(stream)
        check_size(_unpacked_size(file.metadata))
        nested = [field.name for field in file.schema_arrow if _stored(field.type).num_fields]
        flat = [name for name in file.schema_arrow.names if name not in nested]
        # As a dictionary, a long label takes its room once and not once a row.
        stored = parquet.ParquetFile(stream, read_dictionary=flat).read(flat, use_threads=False)
        columns = [column.cast(_stored(column.type)).to_pandas() for column in stored.columns]
        frame = pd.DataFrame({i: column.rename(None) for i, column in enumerate(columns)})
        frame.columns = stored.column_names
        notes = json.loads((file.schema_arrow.metadata or {}).get(b"pandas", b"{}"))
        table = from_frame(_restore(frame, notes))
    except (arrow.ArrowException, OSError, KeyError, TypeError, SyntaxError) as error:
        raise ValueError(f"it is not a readable Parquet file: {error}") from None
    table.left_out = dict.fromkeys(nested, "lists or structs, which cannot be read")
    return table


def _stored(kind: Any) -> Any:
    return getattr(kind, "storage_type", kind)


def _unpacked_size(metadata: Any) -> int:
    """A constant column takes next to no room until it is decoded."""
    groups = (metadata.row_group(i) for i in range(metadata.num_row_groups))
    return sum(max(g.total_byte_size, 8 * g.num_rows * g.num_columns) for g in groups)


def _restore(frame: Any, notes: dict[str, Any]) -> Any:
    """The index and the header of several rows, from the plain JSON that describes them."""
    import pandas as pd

    index = notes.get("index_columns", [])
    if named := [name for name in index if isinstance(name, str) and name in frame]:
        frame = frame.set_index(named)
        frame.index.names = [None if n.startswith("__index_level_") else n for n in named]
    for span in (item for item in index if isinstance(item, dict)):
        rows = pd.RangeIndex(span["start"], span["stop"], span["step"], name=span["name"])
        if len(rows) == len(frame):
            frame.index = rows
    titles = [level["name"] for level in notes.get("column_indexes", [])]
    if len(titles) > 1:
        labels = [ast.literal_eval(name) for name in frame.columns]
        frame.columns = pd.MultiIndex.from_tuples(labels, names=titles)
    return frame
