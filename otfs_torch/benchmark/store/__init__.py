"""A run's stored counts, across formats and corrections."""
