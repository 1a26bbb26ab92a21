"""The terms in a bid's form, and the question that is asked before they cost money."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Form, Request, Response

from vbflex.console import words
from vbflex.console.language import _
from vbflex.console.rendering import render
from vbflex.console.state import Visit
from vbflex.markets.terms import Product
from vbflex.pipeline.book.margins import loses_money, margin_eur
from vbflex.pipeline.book.review import Terms
from vbflex.store.tables import Bid
from vbflex.tables.numbers import read_number
from vbflex.tables.units import UNITS

_PRICE_UNITS = {spelling for spelling, unit in UNITS["eur_mwh"].items() if unit.over == 1}


@dataclass(frozen=True)
class TypedTerms:
    price: str = ""
    volume_mw: str = ""
    divisible: bool | None = None
    named: str = ""  # the `signature` of what the button said, which without scripts may be out of date
    accepted_loss: str = ""
    fields: Sequence[tuple[str, str]] = ()  # the whole form, to be posted again with the answer
    path: str = ""

    def read(self) -> Terms:
        price, volume_mw = (
            read_number(self.price, "price", _PRICE_UNITS),
            read_number(self.volume_mw, "volume", {"mw"}),
        )
        return Terms(price, volume_mw, self.divisible)

    def question(self, visit: Visit, bids: Sequence[Bid], verb: str, back: str) -> Response | None:
        """The page that asks, if these bids lose money that was not accepted, or are not what the button named."""
        losing = [bid for bid in bids if loses_money(bid)]
        loss_eur = sum(loss_of(visit, bid) for bid in losing)
        accepted = f"{loss_eur:.2f}" if losing else ""
        if accepted in ("", self.accepted_loss) and self.named in ("", signature(bids[0])):
            return None
        kept = [(name, value) for name, value in self.fields if name not in ("named", "accepted_loss")]
        return render(
            visit,
            "question.html",
            bids=bids,
            losses=[(bid, loss_words(visit, bid)) for bid in losing],
            loss_eur=loss_eur,
            fields=[*kept, ("accepted_loss", accepted)],
            path=self.path,
            verb=verb,
            back=back,
        )


def signature(bid: Bid) -> str:
    return f"{bid.volume_mw} {bid.price} {bid.divisible}"


def loss_of(visit: Visit, bid: Bid) -> float:
    """At the most: a direct activation can run through two quarter-hours."""
    return -margin_eur(
        visit.workspace.settings.costs, bid, bid.price, bid.volume_mw * (2 if bid.direct else 1)
    )


def loss_words(visit: Visit, bid: Bid) -> str:
    figures = {"price": words.number(bid.price, 2), "unit": words.price_unit(bid)}
    figures |= {"loss": words.number(loss_of(visit, bid), 2), "even": words.number(bid.break_even_price, 2)}
    if bid.product is Product.CAPACITY:
        return _(
            "At {price} {unit} this bid is expected to lose money: {loss} € if it is awarded in full. "
            "It breaks even at {even}.",
            **figures,
        )
    return _(
        "At {price} {unit} this bid is expected to lose money: {loss} € if it is activated in full. "
        "It breaks even at {even}.",
        **figures,
    )


async def _posted(
    request: Request,
    price: Annotated[str, Form(max_length=100)] = "",
    volume_mw: Annotated[str, Form(max_length=100)] = "",
    divisible: Annotated[bool | None, Form()] = None,
    named: Annotated[str, Form()] = "",
    accepted_loss: Annotated[str, Form()] = "",
) -> TypedTerms:
    fields = [(name, value) for name, value in (await request.form()).multi_items() if isinstance(value, str)]
    return TypedTerms(price, volume_mw, divisible, named, accepted_loss, fields, request.url.path)


Typed = Annotated[TypedTerms, Depends(_posted)]
