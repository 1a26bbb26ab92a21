"""Fitting each device's parameters to its telemetry."""
