"""What comes in: snapshots, weather, prices and results."""
