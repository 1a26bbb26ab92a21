"""Guaranteed flexibility of a fleet of thermostatically controlled loads."""
