"""What lies between the radios: paths, the array, channel models and scenarios."""
