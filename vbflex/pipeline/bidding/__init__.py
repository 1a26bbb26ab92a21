"""From a snapshot to proposed bids."""
