"""Sem-OSD, as published."""
