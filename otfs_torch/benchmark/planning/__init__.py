"""What an evaluation is asked to do: its options, its methods and its points."""
