"""A bid's life, and what the system operator holds."""
