"""Grids, measures, chunks, the store and clusters."""
