"""Rules, calendar, bidding policy, documents and settlement."""
