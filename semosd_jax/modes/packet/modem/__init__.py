"""Audio or soft symbols to the probabilities of symbols. It knows no frame."""
