"""From the probabilities of symbols to frames."""
