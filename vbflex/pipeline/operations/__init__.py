"""Health, catching up and housekeeping."""
