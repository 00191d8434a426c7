"""Parquet, with the columns of the CSV."""

import itertools
from collections.abc import Iterable
from pathlib import Path

from instruments.errors import UsageError
from labbench.exports.rows import COLUMNS, rows
from labbench.runs import Run

ROWS_PER_GROUP = 50_000


def write(path: Path, runs: Iterable[Run]) -> None:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise UsageError('Parquet needs an extra. In the clone of labbench: pip install ".[parquet]"') from None
    kinds = {str: pyarrow.string(), float: pyarrow.float64(), int: pyarrow.int64(), bool: pyarrow.bool_()}
    schema = pyarrow.schema([(name, kinds[kind]) for name, kind in COLUMNS.items()])
    stream = (row for run in runs for row in rows(run))
    with pyarrow.parquet.ParquetWriter(path, schema) as writer:
        while group := list(itertools.islice(stream, ROWS_PER_GROUP)):
            writer.write_table(pyarrow.table(list(map(list, zip(*group, strict=True))), schema=schema))
