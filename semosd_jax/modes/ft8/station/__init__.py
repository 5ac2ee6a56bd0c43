"""An unattended FT8 receiver: its logs and progress, and what it takes from other logs."""
