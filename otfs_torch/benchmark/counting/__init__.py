"""Counting the errors of points, on every core."""
