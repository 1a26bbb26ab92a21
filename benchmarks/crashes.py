"""Whether a killed process, or two that race, can lose a bid or send one twice.

    python -m benchmarks.crashes [POINTS [SEED]] [--no-programme]

Every step of an afternoon's trading runs in a process of its own. At each seeded point, which is a SQL
statement, a commit or a file operation, the process gets SIGKILL, and a new one repeats the step. Meanwhile a
reader takes away whatever appears in the outbox. After each step, the tables and all that the reader has taken
must equal those of an undisturbed run. It runs on SQLite, and on the PostgreSQL server that
VBFLEX_TEST_POSTGRES_URL names. The workspace has a programme, as one made by `init` does.
"""

import argparse
import importlib
import itertools
import os
import random
import signal
import sys
import tempfile
import traceback
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from sqlalchemy import Engine, NullPool, Pool, create_engine, event, make_url
from sqlmodel import select

from benchmarks.trading import trading_workspace
from vbflex.cli.output import print_table
from vbflex.pipeline.operations.timetable import Step, play, steps_between
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store import tables

FIRST = datetime(2026, 7, 18, 13, tzinfo=UTC)  # the run for tomorrow's capacity, whose gate is an hour later
END = FIRST + timedelta(minutes=76)
COMPARED = (
    "Bid",
    "Audit",
    "BiddingRun",
    "Dispatch",
    "Message",
    "Activation",
    "Delivery",
    "LedgerEntry",
    "Minute",
    "Snapshot",
    "Nomination",
)
SETTINGS = """
simulation.activation = "all"
outbox = { formats = ["csv", "cim"], provider_eic = "18X-EXAMPLE----0" }
"""
PROGRAMME = "programme = { enabled = true, rules.step_mw = 0.001 }\n"

Point = tuple[int, int]  # the number of a step, and of an operation within it


class Setup(NamedTuple):
    server: str | None  # of PostgreSQL; None is SQLite
    settings: str


class Afternoon:
    """A workspace, with the reader of its outbox."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self.taken = workspace, list[tuple[str, bytes]]()
        self.steps = [
            step
            for step in steps_between(workspace, FIRST, END)
            if step.deadline is None or step.deadline.daily or step.deadline.market == "mfrr"
        ]

    def read_outbox(self) -> None:
        for path in self.workspace.folder("outbox").glob("[!.]*"):
            self.taken.append((path.name, path.read_bytes()))
            path.unlink()

    def state(self) -> dict[str, list[Any]]:
        """Audit rows go without their numbers, which PostgreSQL skips after a rollback."""
        self.read_outbox()
        with self.workspace.database.reading() as session:
            rows = {
                name: sorted(
                    repr(sorted(row.model_dump(exclude={"id"} if name == "Audit" else None).items()))
                    for row in session.exec(select(getattr(tables, name)))
                )
                for name in COMPARED
            }
        return rows | {
            "sent": sorted(self.taken),
            "left": sorted(path.name for path in self.workspace.folder("outbox").iterdir()),
        }

    def start(self, step: Step, before: Callable[[str], None] = lambda _operation: None) -> int:
        """Fork a process for the step, which calls `before` ahead of each operation.

        No step is played in the parent. What it left in memory, such as the last fleet, would spare a later child some
        statements, and so shift that child's points.
        """
        if process := os.fork():
            return process
        try:
            _hook(before, tuple(str(self.workspace.root / name) for name in ("outbox", "cache")))
            play(Workspace(self.workspace.root), step)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)


def _hook(before: Callable[[str], None], folders: tuple[str, ...]) -> None:
    def on_audit(name: str, arguments: tuple[Any, ...]) -> None:
        if name in ("open", "os.rename", "os.remove") and str(arguments[0]).startswith(folders):
            before("file")

    event.listen(Engine, "before_cursor_execute", lambda *_: before("statement"))
    event.listen(Engine, "commit", lambda *_: before("commit"))
    event.listen(Pool, "checkin", lambda *_: before("commit"))  # the instant after it
    sys.addaudithook(on_audit)


def _expect(process: int, status: int) -> None:
    if (found := os.waitstatus_to_exitcode(os.waitpid(process, 0)[1])) != status:
        raise RuntimeError(f"A step ended with status {found}, and not {status}.")


def _killer(operation: int) -> Callable[[str], None]:
    counted = itertools.count()
    return lambda _: os.kill(os.getpid(), signal.SIGKILL) if next(counted) == operation else None


@contextmanager
def afternoon(setup: Setup) -> Iterator[Afternoon]:
    with (
        tempfile.TemporaryDirectory() as folder,
        _new_database(setup.server, f"crashes_{os.getpid()}") as url,
    ):
        os.environ["VBFLEX_DATABASE_URL"] = url
        yield Afternoon(trading_workspace(Path(folder), FIRST, settings=setup.settings))


@contextmanager
def _new_database(server: str | None, name: str) -> Iterator[str]:
    if server is None:
        yield ""
        return
    url = make_url(server).set(drivername="postgresql+psycopg")
    engine = create_engine(url, isolation_level="AUTOCOMMIT", poolclass=NullPool)
    with engine.connect() as connection:
        connection.exec_driver_sql(f"CREATE DATABASE {name}")
        try:
            yield url.set(database=name).render_as_string(hide_password=False)
        finally:
            connection.exec_driver_sql(f"DROP DATABASE {name} WITH (FORCE)")


def undisturbed(setup: Setup) -> tuple[list[dict[str, list[Any]]], dict[tuple[str, str], list[Point]]]:
    """The state after each step, and the points in the steps that changed it, by kind of step and operation."""
    states, points = [], defaultdict(list)
    with afternoon(setup) as day:
        for number, step in enumerate(day.steps):
            before = states[-1] if states else day.state()
            with tempfile.TemporaryFile("w+", buffering=1) as log:
                _expect(day.start(step, lambda operation: print(operation, file=log)), 0)
                log.seek(0)
                operations = log.read().split()
            states.append(day.state())
            for place, operation in enumerate(operations if states[-1] != before else []):
                points[step.kind, operation].append((number, place))
    return states, points


def choose(points: dict[tuple[str, str], list[Point]], count: int, seed: int) -> list[Point]:
    """Kinds take turns, or the many statements would crowd out the narrow windows around commits and files."""
    chance = random.Random(seed)
    shuffled = [chance.sample(group, len(group)) for _, group in sorted(points.items())]
    return [point for turn in itertools.zip_longest(*shuffled) for point in turn if point][:count]


def with_kills(setup: Setup, states: Sequence[dict[str, list[Any]]], points: list[Point]) -> list[str]:
    """What differed. A step is killed once in an afternoon, so there may be several afternoons."""
    differences, remaining = [], list(points)
    while remaining:
        kills = dict(remaining)
        remaining = [point for point in remaining if point not in kills.items()]
        with afternoon(setup) as day:
            for number, step in enumerate(day.steps):
                if number in kills:
                    _expect(day.start(step, _killer(kills[number])), -signal.SIGKILL)
                    day.read_outbox()
                _expect(day.start(step), 0)
                if number in kills or number == len(states) - 1:
                    differences += _differences(day, states[number], f"step {number} of {kills}")
    return differences


def with_races(setup: Setup, states: Sequence[dict[str, list[Any]]]) -> list[str]:
    differences = []
    with afternoon(setup) as day:
        for number, step in enumerate(day.steps):
            for process in [day.start(step), day.start(step)]:
                _expect(process, 0)
            differences += _differences(day, states[number], f"the race of step {number}")
    return differences


def _differences(day: Afternoon, expected: dict[str, list[Any]], when: str) -> list[str]:
    return [f"{name} after {when}" for name, rows in day.state().items() if rows != expected[name]]


def _warm_up(setup: Setup) -> None:
    """So that no forked process has to import or compile anything."""
    importlib.import_module("scipy.optimize")  # for the daily planner
    with afternoon(setup) as day:
        for step in day.steps:
            if step.deadline is None or not step.deadline.daily:
                play(day.workspace, step)


def main(count: int, seed: int, programme: bool) -> int:
    postgres, rows, differences = os.environ.get("VBFLEX_TEST_POSTGRES_URL"), [], []
    settings = SETTINGS + PROGRAMME * programme
    _warm_up(Setup(None, settings))
    for name, server in ({"SQLite": None} | ({"PostgreSQL": postgres} if postgres else {})).items():
        setup = Setup(server, settings)
        states, points = undisturbed(setup)
        chosen = choose(points, count, seed)
        kinds = Counter(kind for (kind, _), group in points.items() for point in chosen if point in group)
        found = with_kills(setup, states, chosen) + with_races(setup, states)
        sizes = [len(states[-1][table]) for table in ("Bid", "Nomination", "Delivery", "sent")]
        rows.append(
            [name, *sizes, kinds["bidding"], kinds["submit"], kinds["delivery"], len(states), len(found)]
        )
        differences += [f"{name}: {difference}" for difference in found]
    kills = [f"kills in {kind}" for kind in ("bidding", "submit", "delivery")]
    headers = ["database", "bids", "nominations", "deliveries", "files", *kills, "races", "differences"]
    print_table(headers, rows)
    print(*differences, sep="\n")
    return 1 if differences else 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("count", metavar="POINTS", type=int, nargs="?", default=50)
    parser.add_argument("seed", metavar="SEED", type=int, nargs="?", default=0)
    parser.add_argument("--programme", action=argparse.BooleanOptionalAction, default=True)
    sys.exit(main(**vars(parser.parse_args())))
