"""States, scores, forecasts and times to events, on the fitted data or on new data."""
