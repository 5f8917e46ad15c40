"""Reading what people type and save: text, YAML, numbers and names."""
