"""What other FT8 programs read and write: `ALL.TXT`, audio files and UDP messages."""
