"""A stand-in for the fleet and the market."""
