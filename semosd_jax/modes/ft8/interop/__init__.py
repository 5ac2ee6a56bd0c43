"""What other FT8 programs read and write: `ALL.TXT` and WSJT-X's UDP messages."""
