"""Error rates, their intervals, the Cramér–Rao bound and the results table."""
