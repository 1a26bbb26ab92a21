"""Tracking error and money."""
