"""Where a file's bytes come from, and how many of them are accepted."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path

from vbflex.tables.layout import Layout
from vbflex.tables.problems import refusal

MAX_BYTES = 2_000_000_000
MAX_ROWS = 15_000_000  # three days of minutes from 3,000 devices are 13 million
MAX_COLUMNS = 1_000
_BLOCK_BYTES = 1 << 24


@dataclass(frozen=True)
class Upload:
    """A file that arrived as bytes. `name` is used in messages only."""

    name: str
    content: bytes = field(repr=False)
    layout: Layout = field(default_factory=Layout)


Source = str | os.PathLike[str] | Upload


def load(source: Source) -> Upload:
    """The name and bytes of a source that exists, is not empty and is within `MAX_BYTES`."""
    upload = source if isinstance(source, Upload) else _read(Path(source))
    check_size(upload.name, len(upload.content), MAX_BYTES, "the file")
    if not upload.content:
        raise refusal(upload.name, "the file is empty.")
    return upload


def with_layout(source: Source, layout: Layout) -> Source:
    """The source, to be read as `layout` says."""
    return source if layout == Layout() else replace(load(source), layout=layout)


def check_size(name: str, size: int, limit: int, what: str) -> None:
    if size > limit:
        raise refusal(
            name,
            f"{what} is larger than the limit of {limit // 10**6:,} MB. Split it, or use CSV or Parquet.",
        )


def check_shape(name: str, rows: int, columns: int) -> None:
    if rows > MAX_ROWS:
        raise refusal(name, f"the table has more than the limit of {MAX_ROWS:,} rows. Split it.")
    if columns > MAX_COLUMNS:
        raise refusal(name, f"the table has more than the limit of {MAX_COLUMNS:,} columns.")
    if rows * columns > 40 * MAX_ROWS:
        raise refusal(name, f"the table has more than the limit of {40 * MAX_ROWS:,} cells. Split it.")


def _read(path: Path) -> Upload:
    name = str(path)
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            check_size(name, size, MAX_BYTES, "the file")
            blocks = [file.read(size)]
            while block := file.read(_BLOCK_BYTES):  # a pipe states no size
                blocks.append(block)
                check_size(name, sum(map(len, blocks)), MAX_BYTES, "the file")
    except FileNotFoundError:
        raise refusal(name, "there is no such file.") from None
    except IsADirectoryError:
        raise refusal(name, "this is a folder. Name a file.") from None
    except OSError as error:
        raise refusal(name, f"the file cannot be read: {error.strerror}.") from None
    return Upload(name, b"".join(blocks))
