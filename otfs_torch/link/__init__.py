"""Transmitter, estimator and detector as one module; the built-in methods; files of weights and samples."""
