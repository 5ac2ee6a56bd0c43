"""The probability of each message in a slot, given the band's history."""
