import errno
import os

import pytest

from vbflex.errors import VbflexError
from vbflex.files import write_atomically


def test_a_written_file_is_whole_alone_and_as_readable_as_any_other(tmp_path):
    path = tmp_path / "new" / ("long" * 60 + ".csv")
    write_atomically(path, b"old")
    write_atomically(path, b"new")
    (tmp_path / "plain").write_bytes(b"")
    assert [file.read_bytes() for file in path.parent.iterdir()] == [b"new"]
    assert path.stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_a_pipe_is_written_to_rather_than_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_atomically(pipe, b"rows")
        assert (reader.read(), pipe.is_fifo()) == (b"rows", True)


def test_a_full_disk_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path = tmp_path / "bids.csv"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(VbflexError, match=r"bids\.csv: No space left"):
        write_atomically(path, b"new")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]
