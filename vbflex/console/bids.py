"""The Bids page, and its downloads."""

import io
import mimetypes
import zipfile
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response
from pydantic import BaseModel, Field, model_validator
from sqlmodel import col

from vbflex.console.rendering import go_to, link, render
from vbflex.console.state import Day, Name, Notice, Visiting
from vbflex.errors import InputError
from vbflex.markets.calendar import local_day
from vbflex.markets.terms import Direction, Status
from vbflex.pipeline.book.export import EXPORTABLE, export_bids
from vbflex.pipeline.book.margins import expected_margins
from vbflex.store.overview import count_statuses, nearest_day, select_day, select_open_bids
from vbflex.store.tables import Bid

router = APIRouter()

_PAGE_ROWS = 200
_NOT_OFFERS = (Status.BELOW_MINIMUM, Status.SUPERSEDED)

Format = Literal["csv", "xlsx", "cim"]


class Filters(BaseModel):
    day: Day | None = None
    open: bool | None = None  # instead of a day: every bid whose gate is still open
    market: Name | None = None
    direction: Direction | None = None
    status: Status | Literal["all"] | None = None
    page: int = Field(1, ge=1, le=10_000)

    @model_validator(mode="before")
    @classmethod
    def _without_blanks(cls, given: dict[str, object]) -> dict[str, object]:
        """A form sends the fields that were left alone as empty text."""
        return {name: value for name, value in given.items() if value != ""}

    def link(self, path: str = "/bids", **changes: object) -> str:
        return link(path, **self.model_dump(exclude={"page"}) | changes)


class Download(Filters):
    format: Format


@router.get("/bids")
def bids_page(visit: Visiting, filters: Annotated[Filters, Query()]) -> Response:
    now = visit.now
    with visit.workspace.database.reading() as session:
        day = filters.day or nearest_day(session, Bid, local_day(now))
        query = select_open_bids(now) if filters.open else select_day(day, now)
        if filters.market:
            query = query.where(Bid.market == filters.market)
        if filters.direction:
            query = query.where(Bid.direction == filters.direction)
        counts = count_statuses(session, query)
        offers = [status for status in counts if status not in _NOT_OFFERS]
        wanted = [s for s in counts if filters.status in (s, "all")] if filters.status else offers
        total = sum(counts[status] for status in wanted)
        pages = max(1, -(-total // _PAGE_ROWS))
        page = min(filters.page, pages)
        query = query.where(col(Bid.status).in_(wanted)).offset((page - 1) * _PAGE_ROWS).limit(_PAGE_ROWS)
        bids = session.exec(query).all()
        margins = expected_margins(session, visit.workspace.settings.costs, bids, now)
    return render(
        visit,
        "bids.html",
        address=filters.link(page=page if page > 1 else None),
        filters=filters if filters.open else filters.model_copy(update={"day": day}),
        day=day,
        fell_back=not (filters.day or filters.open) and day != local_day(now),
        directions=list(Direction),
        bids=bids,
        margins=margins,
        counts=counts,
        offers=sum(counts[status] for status in offers),
        total=total,
        page=page,
        pages=pages,
        exportable=not filters.open and any(status in EXPORTABLE for status in wanted),
    )


@router.get("/export")
def export(visit: Visiting, asked: Annotated[Download, Query()]) -> Response:
    try:
        files = export_bids(
            visit.workspace,
            asked.format,
            visit.now,
            day=asked.day or local_day(visit.now),
            market=asked.market,
            direction=asked.direction,
            statuses=[asked.status] if isinstance(asked.status, Status) else (),
        )
    except InputError as error:
        visit.tell(Notice("refused", messages=(str(error),)))
        return go_to(asked.link(format=None))
    return download(files)


def download(files: dict[str, bytes]) -> Response:
    """One file as it is, or several in a zip archive. Their names hold nothing that a user wrote."""
    name, content = next(iter(files.items()))
    if len(files) > 1:
        archive = io.BytesIO()
        with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as packed:
            for member, data in files.items():
                packed.writestr(member, data)
        name, content = "bids.zip", archive.getvalue()
    kind = mimetypes.guess_type(name)[0] or "application/octet-stream"
    return Response(
        content, media_type=kind, headers={"Content-Disposition": f'attachment; filename="{name}"'}
    )
