"""Channel estimators, one to a file: each maps an `Observation` to `Paths`."""
