"""Writing a file so that a reader sees the old content or the new, never a part."""

import contextlib
import os
import secrets
from pathlib import Path

from vbflex.errors import VbflexError

_NAME_CHARACTERS_KEPT = 50  # keeps the temporary name within the 255 bytes that file systems allow


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path` with `content`, making its folder if need be. On failure `path` stays as it was."""
    temporary = path.parent / f".{path.name[:_NAME_CHARACTERS_KEPT]}.{secrets.token_hex(6)}.tmp"
    try:
        if path.exists() and not path.is_file():  # a pipe or a device, which a rename would destroy
            path.write_bytes(content)
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        # Not tempfile, whose files only their owner can read.
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise VbflexError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
    _sync_folder(path.parent)


def _sync_folder(folder: Path) -> None:
    """Make the rename survive a power cut, on the systems that can open a folder."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
