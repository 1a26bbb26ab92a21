"""Rules, calendar, documents, prices and settlement."""
