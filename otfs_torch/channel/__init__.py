"""What lies between the radios: paths, the array, channel models, and what a receiver observes."""
