"""How much power a fleet has that holds a programme, and buys its recovery."""
