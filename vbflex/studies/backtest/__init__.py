"""Replays real weather through the bidding code, and delivers each bid on a simulated fleet."""
