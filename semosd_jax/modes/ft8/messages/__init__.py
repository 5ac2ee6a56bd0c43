"""FT8's source coding: the text of a message to its 77 bits, and back."""
