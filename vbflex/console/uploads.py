"""The forms that take a file."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Annotated, Literal

from anyio import to_thread
from fastapi import APIRouter, Depends, File, Response, UploadFile

from vbflex.console.guard import require_csrf_token
from vbflex.console.language import _, ngettext, whole_number
from vbflex.console.rendering import go_to
from vbflex.console.state import Notice, Visit, Visiting
from vbflex.errors import VbflexError
from vbflex.pipeline.book.results import import_results, unknown_words
from vbflex.pipeline.delivery.metered import import_and_settle
from vbflex.pipeline.intake.imports import import_observations, import_snapshot
from vbflex.tables import TableError, Upload

router = APIRouter(dependencies=[Depends(require_csrf_token)])

Outcome = tuple[str, list[str]]  # what was stored, and any warnings


def file_name(given: str | None) -> str:
    """A name fit for messages and the database. It is never used as a path."""
    last = (given or "").replace("\\", "/").rpartition("/")[2]
    return "".join(filter(str.isprintable, last))[-100:] or "upload"


def _snapshot(visit: Visit, upload: Upload) -> Outcome:
    snapshot = import_snapshot(visit.workspace, upload, visit.console.now)
    return ngettext(
        "a snapshot of {count} device, with {available} available",
        "a snapshot of {count} devices, with {available} available",
        snapshot.devices,
        available=whole_number(snapshot.available_devices),
    ), snapshot.warnings


def _observations(visit: Visit, upload: Upload) -> Outcome:
    imported = import_observations(visit.workspace, upload, visit.now)
    return ngettext("{count} observation", "{count} observations", imported.rows), list(imported.warnings)


def _meters(visit: Visit, upload: Upload) -> Outcome:
    imported = import_and_settle(visit.workspace, upload, visit.now)
    return ngettext(
        "{count} minute of meter readings", "{count} minutes of meter readings", imported.rows
    ), list(imported.warnings)


def _results(visit: Visit, upload: Upload) -> Outcome:
    report = import_results(visit.workspace, upload, visit.console.now, visit.actor)
    counts = _(
        "awarded {awarded}, not awarded {not_awarded}, activations {activations}, refusals {refusals}, "
        "already known {repeats}",
        **asdict(report),
    )
    return counts, [unknown_words(upload.name, report.unknown)] * bool(report.unknown) + report.notes


_IMPORTERS: dict[str, tuple[Callable[[Visit, Upload], Outcome], str]] = {
    "snapshot": (_snapshot, "/fleet"),
    "observations": (_observations, "/fleet"),
    "meters": (_meters, "/deliveries"),
    "results": (_results, "/bids"),
}


@router.post("/uploads/{kind}")
async def upload(
    visit: Visiting,
    kind: Literal["snapshot", "observations", "meters", "results"],
    file: Annotated[UploadFile, File()],
) -> Response:
    (importer, page), name = _IMPORTERS[kind], file_name(file.filename)
    try:
        stored, warnings = await to_thread.run_sync(
            lambda: importer(visit, Upload(name, file.file.read())),
            limiter=visit.console.answering if kind == "results" else visit.console.importing,
        )
    except TableError as error:
        said = [
            ngettext(
                "{name} has {count} problem, so nothing was stored.",
                "{name} has {count} problems, so nothing was stored.",
                error.total,
                name=name,
            )
        ]
        if error.total > len(error.problems):
            said.append(_("These are the first {count}.", count=len(error.problems)))
        visit.tell(Notice("refused", " ".join(said), problems=error.problems))
    except VbflexError as error:
        visit.tell(Notice("refused", messages=(str(error),)))
    else:
        text = _("Imported {name}: {what}.", name=name, what=stored)
        visit.tell(Notice("warning" if warnings else "done", text, tuple(warnings)))
    return go_to(page)
