"""What the estimators of one path a beam share."""
