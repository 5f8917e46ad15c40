"""Sweeps, metrics, bounds and the results table."""
