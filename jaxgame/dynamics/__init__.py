"""Move one population through time."""
