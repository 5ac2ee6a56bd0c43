"""What a receiver remembers of the stations on a band."""
