"""The model of the traffic, and what it has heard."""
