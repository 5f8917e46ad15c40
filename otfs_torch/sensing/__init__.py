"""Sensors: from the echo of a known frame to point targets."""
