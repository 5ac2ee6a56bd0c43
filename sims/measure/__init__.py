"""Takes the manual's figures, and writes its generated pages."""
