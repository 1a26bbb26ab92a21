"""The forms that change bids. Each ends on a page that says what happened."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Form, Response
from pydantic import Field

from vbflex.console import words
from vbflex.console.guard import require_csrf_token
from vbflex.console.rendering import go_to
from vbflex.console.state import Notice, Visit, Visiting
from vbflex.errors import InputError, VbflexError
from vbflex.markets.terms import Status
from vbflex.pipeline.book import review
from vbflex.pipeline.book.export import OFFERED
from vbflex.store.bids import revisions
from vbflex.store.tables import Bid
from vbflex.tables.problems import counted, shown
from vbflex.times import MINUTE

router = APIRouter(dependencies=[Depends(require_csrf_token)])

Text = Annotated[str, Form()]
Version = Annotated[int, Form()]
Seen = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,100}@[0-9]{1,9}$")]  # a bid's id and its version


@router.post("/decisions")
def decide(
    visit: Visiting,
    decision: Annotated[Literal["approved", "rejected"], Form()],
    bid: Annotated[list[Seen], Form(default_factory=list)],
    reason: Text = "",
    back: Text = "/bids",
) -> Response:
    seen = {name: int(version) for name, version in (entry.split("@") for entry in bid)}
    with refusals_told(visit):
        if not seen:
            raise InputError("No bid was selected. Tick the bids first.")
        bids = review.decide(visit.workspace, seen, Status(decision), visit.act(reason))
        what = words.title(bids[0]) if len(bids) == 1 else counted(len(bids), "bid")
        sent = sum(bid.status is Status.SUBMITTED for bid in bids)
        left = f" {counted(sent, 'bid')} went to the outbox at once, being due." if sent else ""
        visit.tell(Notice("done", f"{decision.capitalize()} {what}.{left}"))
        _warn(visit, bids)
    return go_to(back)


@router.post("/bids/{name}/edit")
def edit(
    visit: Visiting,
    name: str,
    version: Version,
    price: Text = "",
    volume_mw: Text = "",
    divisible: Annotated[bool | None, Form()] = None,
    reason: Text = "",
) -> Response:
    with refusals_told(visit):
        terms = _amount(price, "price"), _amount(volume_mw, "volume")
        act = visit.act(reason)
        bid = review.edit(
            visit.workspace, name, version, act, price=terms[0], volume_mw=terms[1], divisible=divisible
        )
        if bid.id == name:
            visit.tell(Notice("warning", "These are the bid's terms already, so nothing was changed."))
        else:
            visit.tell(Notice("done", f"Saved as revision {bid.revision}, which is {bid.status}."))
            _warn(visit, [bid])
        name = bid.id
    return go_to(f"/bids/{name}")


@router.post("/bids/{name}/send")
def send(visit: Visiting, name: str, version: Version, reason: Text = "") -> Response:
    with refusals_told(visit):
        bid = review.send_now(visit.workspace, name, version, visit.act(reason))
        visit.tell(Notice("done", "Sent: the bid is in the outbox."))
        _warn(visit, [bid])
    return go_to(f"/bids/{name}")


@router.post("/bids/{name}/withdraw")
def withdraw(visit: Visiting, name: str, version: Version, reason: Text = "") -> Response:
    with refusals_told(visit):
        review.withdraw(visit.workspace, name, version, visit.act(reason))
        visit.tell(Notice("done", "Withdrawn: its cancellation is in the outbox."))
    return go_to(f"/bids/{name}")


@contextmanager
def refusals_told(visit: Visit) -> Iterator[None]:
    try:
        yield
    except VbflexError as error:
        visit.tell(Notice("refused", str(error)))


def cautions(visit: Visit, bids: Sequence[Bid]) -> Iterator[tuple[Bid, str]]:
    """What an operator should know about bids that were changed as asked."""
    submit_before = visit.workspace.settings.clock.submit_before_min * MINUTE
    for bid in bids:
        if bid.status is Status.PROPOSED and visit.now >= bid.gate - submit_before:
            yield (
                bid,
                "Its submit step has passed. Unless you approve or send it now, it expires at the gate.",
            )
    with visit.workspace.database.reading() as session:
        rejected = [bid for bid in bids if bid.status is Status.REJECTED and bid.revision > 1]
        sent = [r for bid in rejected for r in revisions(session, bid.key) if r.status is Status.SUBMITTED]
    for bid in sent:
        yield bid, f"Revision {bid.revision} was sent earlier and still stands. To take it back, withdraw it."
    for bid in bids:
        if bid.status in OFFERED and (warning := review.price_warning(bid)):
            yield bid, warning


def _warn(visit: Visit, bids: Sequence[Bid]) -> None:
    visit.warn([f"{words.title(bid)}: {caution}" for bid, caution in cautions(visit, bids)])


def _amount(text: str, what: str) -> float | None:
    try:
        return float(text) if text.strip() else None
    except ValueError:
        raise InputError(f"The {what} is {shown(text)}, which is not a number. Write it like 12.5.") from None
