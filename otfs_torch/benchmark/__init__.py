"""Comparing methods: from the options to the points, their counts, their rows and the report."""
