"""The OSD machinery under every decoder: basis, patterns, products, bounds, stopping."""
