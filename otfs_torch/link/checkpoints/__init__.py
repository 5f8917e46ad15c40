"""Reading checkpoints, and what their weights were trained on."""
