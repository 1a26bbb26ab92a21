"""Schedules derived from the market rules; starting and supervising Prefect."""
