"""FT8's source coding: text to 77 bits and back."""
