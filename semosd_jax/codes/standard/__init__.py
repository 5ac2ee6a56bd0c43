"""The codes of radio standards."""
