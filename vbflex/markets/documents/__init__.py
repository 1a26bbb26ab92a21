"""What passes between vbflex and the system operator: bids going out, and answers coming back."""

from vbflex.markets.documents.offers import Offer, Party, offer_problems
from vbflex.markets.documents.rendering import EXTENSIONS, render

__all__ = ["EXTENSIONS", "Offer", "Party", "offer_problems", "render"]
