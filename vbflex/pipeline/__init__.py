"""The steps of a trading day, as plain functions over a workspace."""
