"""The folder, with its settings, clock, accounts and alerts."""
