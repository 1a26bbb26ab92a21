"""How much power a fleet can promise, and when. It knows no workspace."""
