"""Imports a file of the system operator's answers: all of it or, if anything in it is wrong, none."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import PurePath

from sqlmodel import Session

from vbflex.markets.documents.answer_files import read_answers
from vbflex.markets.documents.answers import Answer, Answers, Verdict, plain_reason
from vbflex.markets.terms import Product, Status
from vbflex.pipeline.book.awards import record_activation, record_award
from vbflex.pipeline.book.ledger import settle_answered
from vbflex.pipeline.book.lifecycle import RefusedChangeError
from vbflex.pipeline.book.position import BookEntry, entry_of
from vbflex.pipeline.book.receipts import Receipts
from vbflex.pipeline.book.sending import open_book
from vbflex.pipeline.workspace.alerts import keep_alerts, raise_alert
from vbflex.pipeline.workspace.clock import Clock
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.bids import activations_of, audit_trail
from vbflex.store.tables import Activation, Bid, Intake
from vbflex.tables import Problem, Source, TableError
from vbflex.tables.problems import counted, listed, shown
from vbflex.tables.sources import load
from vbflex.times import PERIOD, local_text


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


def import_results(workspace: Workspace, source: Source, clock: Clock, actor: str) -> ResultsReport:
    """Raises one `TableError` with all the file's problems. An unknown id is only reported."""
    upload = load(source)
    file = read_answers(upload, workspace.settings.timezone)
    # Salted, because the inbox keeps its own record of the same bytes.
    digest = hashlib.sha256(b"refusals:" + upload.content).hexdigest()
    name = plain_reason(PurePath(upload.name).name)
    with open_book(workspace, clock) as book:
        session, now = book.session, book.now
        seen = session.get(Intake, digest) is not None
        importer = _Importer(session, file, now, actor, seen)
        importer.record_all()
        if file.problems:
            raise TableError(file.name, file.problems, place=file.place)
        if importer.has_news and not seen:
            session.add(Intake(digest=digest, name=name, received_at=now))
        for start in sorted(importer.periods):
            settle_answered(session, workspace, start, now, f"{actor} imported {name}")
        importer.alert(name, digest[:12])
        return importer.report()


def unknown_words(name: str, unknown: Sequence[str]) -> str:
    return f"{name} answers what was never bid here: {listed(map(shown, unknown), len(unknown), 5)}."


class _Importer:
    """With `seen`, the file has been read before. It must not undo a later correction, or refuse a later revision."""

    def __init__(self, session: Session, file: Answers, now: datetime, actor: str, seen: bool) -> None:
        self._session, self._file, self._now, self._actor, self._seen = session, file, now, actor, seen
        self._receipts = Receipts(session, file, now, actor)
        self._news: Counter[Verdict] = Counter()
        self._repeats = 0
        self._said: dict[tuple[str, datetime | None], list[tuple[object, ...]]] = {}
        self._surprises: list[str] = []
        self.periods: set[datetime] = set()  # whose money may have changed

    @property
    def has_news(self) -> bool:
        return bool(self._news.total() or self._receipts.refusals)

    def record_all(self) -> None:
        answers = self._receipts.take_acknowledgement()
        if not answers and not self._file.receipt:
            self._file.notes.append("The file holds no answers.")
        for answer in sorted(answers, key=lambda answer: list(Verdict).index(answer.verdict)):
            if (found := self._find(answer)) is None:
                self._receipts.unknown.append(answer.bid)
                continue
            try:
                news = self._record(*found, answer)
            except RefusedChangeError as error:
                self._file.problems.append(Problem(answer.line, None, str(error)))
                continue
            self._news[answer.verdict] += bool(news)
            self._repeats += news is False
            self.periods |= {found[1].start, found[1].start + found[1].direct * PERIOD} if news else set()
        self.periods |= self._receipts.periods

    def report(self) -> ResultsReport:
        receipts = self._receipts
        return ResultsReport(
            awarded=self._news[Verdict.AWARDED],
            not_awarded=self._news[Verdict.NOT_AWARDED],
            activations=self._news[Verdict.ACTIVATED],
            refusals=len(receipts.refusals),
            repeats=self._repeats + receipts.repeats,
            unknown=list(dict.fromkeys(receipts.unknown)),
            notes=[*dict.fromkeys(self._file.notes), *receipts.refusals, *self._surprises],
        )

    def alert(self, name: str, subject: str) -> None:
        """Each file has its own alerts, which stay open until a later one brings news without their cause."""
        unknown, refusals, surprises = self.report().unknown, self._receipts.refusals, self._surprises
        messages = {
            "unknown_bid": unknown and unknown_words(name, unknown),
            "refused_bid": refusals
            and f"{name} holds {counted(len(refusals), 'refusal')}. {' '.join(refusals[:5])}",
            "unexpected_answer": surprises
            and f"{name} answers what we did not think stood. {' '.join(surprises[:5])}",
        }
        for kind, message in messages.items():
            if message:
                raise_alert(self._session, kind, message, self._now, subject)
            elif self.has_news:
                keep_alerts(self._session, kind, {}, self._now)

    def _find(self, answer: Answer) -> tuple[BookEntry, Bid] | None:
        """A key means the revision that stands. If that cannot be the one, it means the last sent that can."""
        if not answer.bid.isprintable():
            return None
        named = self._session.get(Bid, answer.bid)
        entry = entry_of(self._session, named.key if named else answer.bid)
        if named or not entry.revisions:
            return (entry, named) if named else None
        if answer.verdict.is_refusal:
            cancels = answer.verdict is Verdict.CANCELLATION_REFUSED
            sent = [entry.bid_of(message) for message in entry.messages if message.cancels == cancels]
            return entry, (sent or entry.revisions)[-1]
        likely = sorted(
            (bid for bid in entry.revisions if bid.submitted_at),
            key=lambda bid: (bid is entry.held(), bid.status is not Status.REFUSED, bid.revision),
        ) or [bid for bid in entry.revisions if bid.volume_mw]
        large_enough = [bid for bid in likely if bid.volume_mw >= (answer.volume_mw or 0)]
        return entry, (large_enough or likely or entry.revisions)[-1]

    def _record(self, entry: BookEntry, bid: Bid, answer: Answer) -> bool | None:
        """Whether the answer was news; None if it was passed over with a note."""
        # After its gate, a bid may have reached the system operator by another way, such as an export.
        plausible = (
            bid.volume_mw and self._now >= bid.gate and answer.verdict in (Verdict.AWARDED, Verdict.ACTIVATED)
        )
        if not (bid.submitted_at or plausible):
            raise RefusedChangeError(f"Bid {bid.id} is {bid.status} and was never sent, so it has no answer.")
        if answer.direction not in (None, bid.direction):
            raise RefusedChangeError(f"Bid {bid.id} is {bid.direction.label}, not {answer.direction}.")
        if answer.verdict.is_refusal:
            return False if self._seen else self._receipts.refuse_by_bid(entry, bid, answer)
        held, before = entry.held(), bid.status
        if held and held is not bid and answer.verdict is Verdict.NOT_AWARDED:
            self._file.notes.append(f"Bid {bid.id} was not awarded, which says nothing of {held.id}.")
            return None
        if self._seen and entry.answered not in (None, bid):
            return False
        news = (
            self._activate(bid, answer) if answer.verdict is Verdict.ACTIVATED else self._award(bid, answer)
        )
        if news and held is not bid:
            self._surprises.append(f"Bid {bid.id} was {before} here, and is now {bid.status}.")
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
        prices = (answer.price,) if bid.product is Product.CAPACITY else (answer.energy_price, answer.price)
        price = next((price for price in prices if price is not None), None)
        volume_mw = answer.volume_mw or bid.awarded_mw or bid.volume_mw
        volume_mw *= answer.verdict is Verdict.AWARDED
        self._require_agreement(bid, None, answer.verdict, answer.volume_mw or None, price)
        if self._seen and bid.status in (Status.AWARDED, Status.NOT_AWARDED):
            return False
        if not volume_mw and bid.status is Status.AWARDED and activations_of(self._session, [bid])[bid.id]:
            trail = audit_trail(self._session, bid.key)
            # A bid that lost the scheduled auction can still be activated directly, and both stay true.
            if bid.direct or any(
                (row.bid_id, row.new_status) == (bid.id, Status.NOT_AWARDED) for row in trail
            ):
                return False
            raise RefusedChangeError(f"Bid {bid.id} has been activated, so it cannot be not awarded.")
        return record_award(self._session, bid, volume_mw, price, self._now, self._actor)

    def _activate(self, bid: Bid, answer: Answer) -> bool | None:
        start = answer.start or bid.start
        known = self._session.get(Activation, (bid.id, start))
        if answer.volume_mw == 0 and not known:
            self._file.notes.append("Activations of 0 MW ask for nothing, and were not stored.")
            return None
        if start == answer.end:
            raise RefusedChangeError(
                f"The activation of bid {bid.id} at {local_text(start)} lasts no whole minute. "
                "Give a faster signal as one mean for each minute."
            )
        self._require_agreement(bid, start, answer.verdict, answer.volume_mw, answer.price, answer.end)
        if known and self._seen:
            return False
        usual_end = bid.start + (2 if bid.direct and start > bid.start else 1) * PERIOD
        usual_mw = known.volume_mw if known else bid.awarded_mw or bid.volume_mw
        activation = Activation(
            bid_id=bid.id,
            start=start,
            end=answer.end or (known.end if known else usual_end),
            volume_mw=usual_mw if answer.volume_mw is None else answer.volume_mw,
            price_eur_mwh=answer.price,
            received_at=self._now,
        )
        return record_activation(self._session, bid, activation, self._actor)

    def _require_agreement(self, bid: Bid, start: datetime | None, *facts: object) -> None:
        """A later file may correct an answer, but of two rows in one file neither is the later."""
        for earlier in self._said.setdefault((bid.id, start), []):
            if earlier[0] is not facts[0]:
                raise RefusedChangeError(f"Bid {bid.id} is both awarded and not awarded in this file.")
            for name, one, other in zip(("volume", "price", "end"), earlier[1:], facts[1:], strict=False):
                if None not in (one, other) and one != other:
                    raise RefusedChangeError(
                        f"Another row of this file gives bid {bid.id} a different {name}."
                    )
        self._said[bid.id, start].append(facts)
