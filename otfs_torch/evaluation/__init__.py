"""`evaluate`: the plan, the runner and the stored counts."""
