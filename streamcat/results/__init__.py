"""What the engine gives back for a batch of events: forecasts, risks and alerts, in columns."""
