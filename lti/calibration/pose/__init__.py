"""Where the rays went: the one fit, its starting guesses, and alignment."""
