"""What every method shares: the start, the loop of rounds, and the choice of a result."""
