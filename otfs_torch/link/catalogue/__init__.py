"""From the name of a method to its `Link`, and back to a checkpoint."""
