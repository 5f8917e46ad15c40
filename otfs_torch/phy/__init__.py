"""The transmitter's side: grid, QAM, Zak transform, pilots and coding."""
