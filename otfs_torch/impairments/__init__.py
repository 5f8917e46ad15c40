"""The radios' stages. Each file has a stage's model, and what a receiver can do about it."""
