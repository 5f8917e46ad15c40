"""What the estimators that pick atoms from a dictionary share."""
