"""Equilibria, attractors, bifurcations, cycles and fixation."""
