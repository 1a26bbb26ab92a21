"""The processes of `vbflex serve`, and the lines that they write."""

import re
from contextlib import suppress

import psutil

LOG_LINE = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\+0[12]:00 (INFO|WARNING|ERROR) +[a-z]+ +\S.*")


def child_named(process, word):
    for child in process.children():
        with suppress(psutil.Error):
            if word in child.cmdline():
                return child
    return None


def alive(processes):
    def runs(process):
        with suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return list(filter(runs, processes))
