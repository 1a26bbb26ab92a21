"""Reading, fetching and forecasting outdoor temperature and sunshine."""
