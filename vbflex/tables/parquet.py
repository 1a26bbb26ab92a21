"""Parquet files."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from vbflex.tables.problems import TableError, refusal, shown
from vbflex.tables.sheet import Sheet
from vbflex.tables.sources import MAX_BYTES, Upload, check_shape, check_size


def read_parquet(upload: Upload) -> Sheet:
    try:
        metadata = pq.read_metadata(pa.BufferReader(upload.content))
        check_shape(upload.name, metadata.num_rows, metadata.num_columns)
        size = sum(metadata.row_group(at).total_byte_size for at in range(metadata.num_row_groups))
        check_size(upload.name, size, MAX_BYTES, "unpacked, the file")
        paths = [metadata.schema.column(at).path for at in range(metadata.num_columns)]
        # As dictionaries, a long text repeated in every row can be measured before it is spelt out.
        file = pq.ParquetFile(pa.BufferReader(upload.content), read_dictionary=paths)
        table = file.read(use_threads=False)
        table.validate(full=True)
        check_size(upload.name, sum(map(_text_bytes, table.columns)), MAX_BYTES, "unpacked, the file")
        cells = [_as_text(column) for column in table.columns]
        return Sheet(upload.name, table.column_names, cells, np.arange(1, table.num_rows + 1), place="row")
    except TableError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError) as error:
        raise refusal(upload.name, f"the Parquet file is damaged or cut short ({shown(error)}).") from error


def _text_bytes(column: pa.ChunkedArray) -> int:
    if not pa.types.is_dictionary(column.type):
        return 0
    lengths = (pc.binary_length(chunk.dictionary).take(chunk.indices) for chunk in column.chunks)
    return sum(pc.sum(length).as_py() or 0 for length in lengths)


def _as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Arrow writes a number with the digits that read back to it, so going through text loses nothing."""
    if pa.types.is_timestamp(column.type) and len(
        column
    ):  # slow to spell, and telemetry repeats each many times
        times = column.combine_chunks().dictionary_encode()
        column = pa.chunked_array([times.dictionary.cast(pa.string()).take(times.indices)])
    try:
        return column.cast(pa.string()).fill_null("")
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        return pc.if_else(column.is_valid(), "[...]", "")
