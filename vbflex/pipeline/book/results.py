"""Imports a file of the system operator's answers: all of it or, if anything in it is wrong, none."""

import hashlib
from collections import Counter
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import PurePath

from sqlmodel import Session

from vbflex.markets.documents.answer_files import looks_like_results, read_answers
from vbflex.markets.documents.answers import NO_REASON, Answer, Answers, Verdict, plain_reason
from vbflex.markets.terms import Product, Status
from vbflex.pipeline.book.awards import record_activation, record_award
from vbflex.pipeline.book.lifecycle import RefusedChangeError
from vbflex.pipeline.book.refusals import carried_by, refuse_cancellation, refuse_offer
from vbflex.pipeline.workspace.alerts import clear_alert, raise_alert
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.bids import SENT, activations_of, audit_trail, revisions
from vbflex.store.tables import Activation, Bid, Dispatch, Intake
from vbflex.tables import Problem, Source, TableError
from vbflex.tables.problems import counted, listed, shown
from vbflex.tables.sources import load
from vbflex.times import PERIOD, local_text

__all__ = ["ResultsReport", "import_results", "looks_like_results"]


@dataclass(frozen=True)
class ResultsReport:
    """`repeats` counts the answers that were already known. `unknown` holds ids of bids or documents."""

    awarded: int
    not_awarded: int
    activations: int
    refusals: int
    repeats: int
    unknown: list[str]
    notes: list[str]


def import_results(workspace: Workspace, source: Source, now: datetime, actor: str) -> ResultsReport:
    """Raises one `TableError` with all the file's problems. An unknown id is only reported."""
    upload = load(source)
    file = read_answers(upload, workspace.settings.timezone)
    # Salted, because the inbox keeps its own record of the same bytes.
    digest = hashlib.sha256(b"refusals:" + upload.content).hexdigest()
    name = plain_reason(PurePath(upload.name).name)
    with workspace.database.writing() as session:
        seen = session.get(Intake, digest) is not None
        importer = _Importer(session, file, now, actor)
        importer.record_all(refusals_seen=seen)
        if file.problems:
            raise TableError(file.name, file.problems, place=file.place)
        if importer.refusals and not seen:
            session.add(Intake(digest=digest, name=name, received_at=now))
        importer.alert(name)
        return importer.report()


class _Importer:
    def __init__(self, session: Session, file: Answers, now: datetime, actor: str) -> None:
        self._session, self._file, self._now, self._actor = session, file, now, actor
        self._news: Counter[Verdict] = Counter()
        self._repeats = 0
        self._unknown: list[str] = []
        self._auctioned: dict[str, Verdict] = {}
        self._dispatch: Dispatch | None = None
        self.refusals: list[str] = []

    def record_all(self, refusals_seen: bool) -> None:
        """`refusals_seen`: read again, a refusal by key would strike the revision that was sent since."""
        answers = self._with_receipt()
        if not answers and not self._file.receipt:
            self._file.notes.append("The file holds no answers.")
        for answer in sorted(answers, key=lambda answer: list(Verdict).index(answer.verdict)):
            if (bid := self._find(answer)) is None:
                self._unknown.append(answer.bid)
                continue
            try:
                repeated = refusals_seen and answer.verdict.is_refusal
                news = False if repeated else self._record(bid, answer)
            except RefusedChangeError as error:
                self._file.problems.append(Problem(answer.line, None, str(error)))
                continue
            self._news[answer.verdict] += bool(news)
            self._repeats += news is False

    def report(self) -> ResultsReport:
        return ResultsReport(
            awarded=self._news[Verdict.AWARDED],
            not_awarded=self._news[Verdict.NOT_AWARDED],
            activations=self._news[Verdict.ACTIVATED],
            refusals=len(self.refusals),
            repeats=self._repeats,
            unknown=list(dict.fromkeys(self._unknown)),
            notes=[*dict.fromkeys(self._file.notes), *self.refusals],
        )

    def alert(self, name: str) -> None:
        """Each alert stays open until a later file brings news without its cause."""
        unknown, refusals = self.report().unknown, self.refusals
        messages = {
            "unknown_bid": unknown
            and f"{name} answers what was never bid here: {listed(map(shown, unknown), len(unknown), 5)}.",
            "refused_bid": refusals and f"{name} holds {counted(len(refusals), 'refusal')}. {refusals[0]}",
        }
        for kind, message in messages.items():
            if message:
                raise_alert(self._session, kind, message, self._now)
            elif self._news.total():
                clear_alert(self._session, kind, self._now)

    def _with_receipt(self) -> list[Answer]:
        """The file's answers. Those about one of our documents name the very revisions that it carried."""
        answers, receipt = self._file.rows, self._file.receipt
        if receipt is None:
            return answers
        self._dispatch = self._session.get(Dispatch, receipt.document_id)
        if self._dispatch is None:
            if receipt.rejection:
                self._unknown.append(receipt.document_id)
            self._file.notes.append(
                f"Document {shown(receipt.document_id)} did not leave through this workspace's outbox."
            )
            return answers
        if not answers and not receipt.rejection:
            self._file.notes.append(f"Document {receipt.document_id} was accepted.")
        carried = []
        named = {answer.bid: answer for answer in answers}
        for key, (bid, cancellation) in carried_by(self._session, self._dispatch).items():
            answer = named.pop(key, None) or named.pop(bid.id, None)
            if answer is None and receipt.rejection:
                answer = Answer(key, Verdict.REFUSED, receipt.line, reason=receipt.rejection)
            if answer:
                verdict = Verdict.CANCELLATION_REFUSED if cancellation else Verdict.REFUSED
                carried.append(replace(answer, bid=bid.id, verdict=verdict))
        for answer in named.values():
            if self._find(answer):
                message = f"Bid {answer.bid} was not in document {receipt.document_id}."
                self._file.problems.append(Problem(answer.line, None, message))
            else:
                self._unknown.append(answer.bid)
        return carried

    def _find(self, answer: Answer) -> Bid | None:
        """A key means the revision that stands or, in a refusal, the last that was sent."""
        if not answer.bid.isprintable():
            return None
        if bid := self._session.get(Bid, answer.bid):
            return bid
        known = revisions(self._session, answer.bid)
        sent = [bid for bid in known if bid.submitted_at]
        wanted = {Verdict.REFUSED: (), Verdict.CANCELLATION_REFUSED: (Status.WITHDRAWN,)}.get(
            answer.verdict, SENT
        )
        return next(reversed([bid for bid in sent if bid.status in wanted] or sent or known), None)

    def _record(self, bid: Bid, answer: Answer) -> bool | None:
        """Whether the answer was news; None if it was passed over with a note."""
        if not bid.submitted_at:
            raise RefusedChangeError(f"Bid {bid.id} is {bid.status} and was never sent, so it has no answer.")
        if answer.direction not in (None, bid.direction):
            raise RefusedChangeError(f"Bid {bid.id} is {bid.direction.label}, not {answer.direction}.")
        if answer.verdict.is_refusal:
            return self._refuse(bid, answer)
        if answer.verdict is Verdict.ACTIVATED:
            return self._activate(bid, answer)
        return self._award(bid, answer)

    def _refuse(self, bid: Bid, answer: Answer) -> bool:
        session, reason = self._session, answer.reason or NO_REASON
        if answer.verdict is Verdict.REFUSED:
            what, news = "Bid", refuse_offer(session, bid, reason, self._now, self._actor)
        elif bid.status is Status.SUBMITTED and not any(
            row.new_status == Status.WITHDRAWN for row in audit_trail(session, bid.key)
        ):
            raise RefusedChangeError(
                f"Bid {bid.id} was never withdrawn, so it has no cancellation to refuse."
            )
        else:
            document_id = self._dispatch.id if self._dispatch else None
            what = "The cancellation of bid"
            news = refuse_cancellation(session, bid, document_id, reason, self._now, self._actor)
        if news:
            standing = "".join(
                f" {other.id} still stands, with {other.volume_mw:g} MW."
                for other in revisions(session, bid.key)
                if other.status is Status.SUBMITTED
            )
            self.refusals.append(f"{what} {bid.id} was refused: {reason.rstrip('.')}.{standing}")
        return news

    def _award(self, bid: Bid, answer: Answer) -> bool | None:
        end = bid.start + PERIOD
        if bid.direct and answer.start == end:
            self._file.notes.append(f"Bid {bid.id} keeps the award of its own quarter-hour, not of the next.")
            return None
        if not bid.start <= (answer.start or bid.start) < end:
            raise RefusedChangeError(
                f"Bid {bid.id} is for {local_text(bid.start)}, not for {local_text(answer.start or end)}."
            )
        if self._auctioned.setdefault(bid.id, answer.verdict) is not answer.verdict:
            raise RefusedChangeError(f"Bid {bid.id} is both awarded and not awarded in this file.")
        if answer.verdict is Verdict.NOT_AWARDED:
            if bid.status is Status.AWARDED and self._called_after_auction(bid):
                return False
            return record_award(self._session, bid, 0.0, None, self._now, self._actor)
        prices = (answer.price,) if bid.product is Product.CAPACITY else (answer.energy_price, answer.price)
        price = next((price for price in prices if price is not None), None)
        _require_same_price(bid, bid.awarded_price, price)
        volume_mw = answer.volume_mw or bid.awarded_mw or bid.volume_mw
        return record_award(self._session, bid, volume_mw, price, self._now, self._actor)

    def _called_after_auction(self, bid: Bid) -> bool:
        """A bid that lost the scheduled auction can still be activated directly, and both stay true."""
        trail = audit_trail(self._session, bid.key)
        lost = any((row.bid_id, row.new_status) == (bid.id, Status.NOT_AWARDED) for row in trail)
        return lost or (bid.direct and bool(activations_of(self._session, [bid])[bid.id]))

    def _activate(self, bid: Bid, answer: Answer) -> bool | None:
        if answer.volume_mw == 0:
            self._file.notes.append("Activations of 0 MW ask for nothing, and were not stored.")
            return None
        start = answer.start or bid.start
        end = answer.end or bid.start + (2 if bid.direct and start > bid.start else 1) * PERIOD
        if start == answer.end:
            raise RefusedChangeError(
                f"The activation of bid {bid.id} at {local_text(start)} lasts no whole minute. "
                "Give a faster signal as one mean for each minute."
            )
        known = self._session.get(Activation, (bid.id, start))
        volume_mw = answer.volume_mw or (known.volume_mw if known else bid.awarded_mw or bid.volume_mw)
        activation = Activation(
            bid_id=bid.id,
            start=start,
            end=end,
            volume_mw=volume_mw,
            price_eur_mwh=answer.price,
            received_at=self._now,
        )
        news = record_activation(self._session, bid, activation, self._actor)
        if known and answer.price is not None:
            _require_same_price(bid, known.price_eur_mwh, answer.price)
            news, known.price_eur_mwh = known.price_eur_mwh is None, answer.price
        return news


def _require_same_price(bid: Bid, known: float | None, price: float | None) -> None:
    if known is not None and price is not None and known != price:
        raise RefusedChangeError(f"Bid {bid.id} already has the price {known:.12g} €, not {price:.12g} €.")
