"""Training an estimator with Lightning, on frames simulated on the fly."""
