"""Transmitter, channel and receiver as one module."""
