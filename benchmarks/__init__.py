"""Measurements that take too long for a test: speed, memory, and the figures in the docs."""
