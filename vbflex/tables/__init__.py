"""The one way in for every table that users bring."""
