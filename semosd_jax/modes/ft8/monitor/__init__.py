"""Decodes audio of any length: cuts it into slots and keeps time by the signals."""
