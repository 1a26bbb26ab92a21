"""The operator's pages and the HTTP API."""
