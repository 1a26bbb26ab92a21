"""Reading, fetching and forecasting outdoor temperature."""
