"""Camera traps: a table of observations and one of deployments, as events by station."""
