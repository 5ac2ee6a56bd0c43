"""What takes a real signal over time, and remembers."""
