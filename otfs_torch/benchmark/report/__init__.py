"""Showing results: figures, the HTML report, TensorBoard and the terminal."""
