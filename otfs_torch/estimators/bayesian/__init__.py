"""The layers of `unfolded_ep`, which other receivers borrow too."""
