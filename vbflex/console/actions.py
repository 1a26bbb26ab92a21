"""The forms that change bids. Each takes the terms that were typed, and ends on a page that says what happened."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from typing import Annotated, Literal

from anyio import to_thread
from fastapi import APIRouter, Depends, Form, Response
from pydantic import Field

from vbflex.console import words
from vbflex.console.fate import fate, leaves_when_saved, sending_time
from vbflex.console.guard import require_csrf_token
from vbflex.console.language import _, ngettext
from vbflex.console.rendering import go_to, own_page
from vbflex.console.state import Notice, Visit, Visiting
from vbflex.console.typed_terms import Typed, loss_words
from vbflex.errors import InputError, VbflexError
from vbflex.markets.terms import Status
from vbflex.pipeline.bidding.recheck import offer_again
from vbflex.pipeline.book import review
from vbflex.pipeline.book.export import OFFERED
from vbflex.pipeline.book.margins import loses_money
from vbflex.pipeline.book.position import entries_of, entry_of
from vbflex.pipeline.operations.heartbeat import service_state
from vbflex.store.tables import Bid

router = APIRouter(dependencies=[Depends(require_csrf_token)])

Text = Annotated[str, Form()]
Version = Annotated[int, Form()]
Seen = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,100}@[0-9]{1,9}$")]  # a bid's id and its version

_MOST_CAUTIONS = 10


@router.post("/decisions")
def decide(
    visit: Visiting,
    typed: Typed,
    decision: Annotated[Literal["approved", "rejected"], Form()],
    bid: Annotated[list[Seen], Form(default_factory=list)],
    reason: Text = "",
    back: Text = "/bids",
) -> Response:
    seen = {name: int(version) for name, version in (entry.split("@") for entry in bid)}
    with refusals_told(visit), _acting(visit, reason, *seen) as act:
        if not seen:
            raise InputError("No bid was selected. Tick the bids first.")
        terms = typed.read()
        if decision == "approved":
            drafts = review.with_terms(visit.workspace, seen, terms, visit.now)
            if question := typed.question(visit, drafts, _("Approve"), own_page(back)):
                return question
        bids = review.decide(visit.workspace, seen, Status(decision), act, terms)
        if len(bids) > 1:
            _tell_of_many(visit, bids, approved=decision == "approved")
        else:
            _tell(
                visit,
                _("Approved {bid}: {terms}.", **_named(bids[0]))
                if decision == "approved"
                else _("Rejected {bid}: {terms}.", **_named(bids[0])),
                bids[0],
            )
            back = f"/bids/{bids[0].id}" if back.startswith("/bids/") else back
    return go_to(back)


@router.post("/bids/{name}/edit")
def edit(visit: Visiting, typed: Typed, name: str, version: Version, reason: Text = "") -> Response:
    with refusals_told(visit), _acting(visit, reason, name) as act:
        terms = typed.read()
        drafts = review.with_terms(visit.workspace, {name: version}, terms, visit.now)
        with visit.workspace.database.reading() as session:
            if typed.named and leaves_when_saved(visit, entry_of(session, drafts[0].key), drafts[0]):
                raise InputError("It has become due, so saving would send it. To send it, use Send now.")
        if question := typed.question(visit, drafts, _("Save"), f"/bids/{name}"):
            return question
        bid = review.edit(visit.workspace, name, version, act, **asdict(terms))
        if bid.id == name:
            visit.tell(Notice("warning", _("These are the bid's terms already, so nothing was changed.")))
        else:
            _tell(
                visit,
                _("Saved as revision {number}: {terms}.", number=bid.revision, terms=words.terms(bid)),
                bid,
            )
        name = bid.id
    return go_to(f"/bids/{name}")


@router.post("/bids/{name}/send")
def send(visit: Visiting, typed: Typed, name: str, version: Version, reason: Text = "") -> Response:
    with refusals_told(visit), _acting(visit, reason, name) as act:
        terms = typed.read()
        drafts = review.with_terms(visit.workspace, {name: version}, terms, visit.now)
        if question := typed.question(visit, drafts, _("Send now"), f"/bids/{name}"):
            return question
        bid = review.send_now(visit.workspace, name, version, act, terms)
        _tell(visit, _("Sent: {terms}.", terms=words.terms(bid)), bid)
        name = bid.id
    return go_to(f"/bids/{name}")


@router.post("/bids/{name}/withdraw")
def withdraw(visit: Visiting, typed: Typed, name: str, version: Version, reason: Text = "") -> Response:
    with refusals_told(visit), _acting(visit, reason, name) as act:
        [stands] = review.with_terms(visit.workspace, {name: version}, review.AS_IT_IS, visit.now)
        if typed.read().changes_to(stands):
            raise InputError(
                "You typed new terms, which a withdrawal would drop. Send them, or undo them first."
            )
        review.withdraw(visit.workspace, name, version, act)
        visit.tell(Notice("done", _("Withdrawn: its cancellation is in the outbox.")))
    return go_to(f"/bids/{name}")


@router.post("/bids/{name}/offer")
async def offer(visit: Visiting, typed: Typed, name: str, version: Version, reason: Text = "") -> Response:
    def size() -> Response:
        with refusals_told(visit), _acting(visit, reason, name) as act:
            terms = typed.read()
            most = review.to_offer_again(visit.workspace, name, version, terms, visit.now)
            if question := typed.question(visit, [most], _("Size and offer again"), f"/bids/{name}"):
                return question
            bid = offer_again(visit.workspace, name, version, act, terms)
            _tell(
                visit,
                _("Sized again, as revision {number}: {terms}.", number=bid.revision, terms=words.terms(bid)),
                bid,
            )
            return go_to(f"/bids/{bid.id}")
        return go_to(f"/bids/{name}")

    return await to_thread.run_sync(size, limiter=visit.console.sizing)


@contextmanager
def refusals_told(visit: Visit) -> Iterator[None]:
    try:
        yield
    except VbflexError as error:
        visit.tell(Notice("refused", messages=(str(error),)))


def cautions(visit: Visit, bids: Sequence[Bid], with_fate: bool = True) -> Iterator[tuple[Bid, str]]:
    """What an operator should know about bids that were changed as asked."""
    with visit.workspace.database.reading() as session:
        entries = entries_of(session, {bid.key for bid in bids})
        for bid in bids:
            entry, waits = entries[bid.key], bid.status in (Status.PROPOSED, Status.APPROVED)
            if with_fate and waits and sending_time(visit.workspace, bid) <= visit.now:
                yield bid, fate(session, visit, entry, bid)
            if (held := entry.held()) and held.id != bid.id and not waits:
                yield (
                    held,
                    _(
                        "Revision {number} was sent earlier and still stands. To take it back, withdraw it.",
                        number=held.revision,
                    ),
                )
            if bid.status in OFFERED and loses_money(bid):
                yield bid, loss_words(visit, bid)


@contextmanager
def _acting(visit: Visit, reason: str, *names: str) -> Iterator[review.Act]:
    """Tells of the other bids that left meanwhile, being due or linked."""
    yield (act := visit.act(reason))
    others = [(sent, bid) for sent, bid in act.sent if not any(name.startswith(bid.key) for name in names)]
    _warn(
        visit,
        [
            _("Also cancelled: {bid}.", bid=words.title(bid))
            if sent.cancels
            else _("Also went to the outbox: {bid}: {terms}.", **_named(bid))
            for sent, bid in others
        ],
    )


def _named(bid: Bid) -> dict[str, str]:
    return {"bid": words.title(bid), "terms": words.terms(bid)}


def _tell(visit: Visit, done: str, bid: Bid) -> None:
    with visit.workspace.database.reading() as session:
        entry = entries_of(session, [bid.key])[bid.key]
        visit.tell(Notice("done", f"{done} {fate(session, visit, entry, bid)}"))
    _warn(visit, [caution for _bid, caution in cautions(visit, [bid], with_fate=False)])


def _tell_of_many(visit: Visit, bids: Sequence[Bid], approved: bool) -> None:
    count, sent = len(bids), sum(bid.status is Status.SUBMITTED for bid in bids)
    said = [
        ngettext("Approved {count} bid.", "Approved {count} bids.", count)
        if approved
        else ngettext("Rejected {count} bid.", "Rejected {count} bids.", count)
    ]
    if sent:
        said.append(
            ngettext(
                "{count} was due, and went to the outbox at once.",
                "{count} were due, and went to the outbox at once.",
                sent,
            )
        )
    if approved and sent < count:
        with visit.workspace.database.reading() as session:
            sends = service_state(session, visit.workspace).sends
        said.append(
            _("Those that wait are sent when they are due.")
            if sends
            else _("`vbflex serve` is not running, so those that wait may not be sent in time.")
        )
    visit.tell(Notice("done", " ".join(said)))
    _warn(visit, [f"{words.title(bid)}: {caution}" for bid, caution in cautions(visit, bids)])


def _warn(visit: Visit, cautions: list[str]) -> None:
    shown, rest = cautions[:_MOST_CAUTIONS], cautions[_MOST_CAUTIONS:]
    if shown:
        more = [ngettext("And {count} more.", "And {count} more.", len(rest))] if rest else []
        visit.tell(Notice("warning", "\n".join([*shown, *more])))
