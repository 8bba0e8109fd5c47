"""Run any per-point loop over many points. Knows nothing of games or ODEs."""
