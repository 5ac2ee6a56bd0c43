"""Files, tables, matrix and capture formats, and the hub."""
