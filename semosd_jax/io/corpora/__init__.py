"""The formats that sentences come in."""
