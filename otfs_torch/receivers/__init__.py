"""What a receiver starts from: the observation, its angles and its noise level."""
