"""Transmitter, estimator and detector as one module; the built-in methods; plug-ins and checkpoints."""
