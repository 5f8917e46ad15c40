"""The kinds of run: a sweep, a capture and a merge; and their results."""
