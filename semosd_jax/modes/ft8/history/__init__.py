"""What a receiver remembers of a band: its stations, their contacts, and whose a hash is."""
