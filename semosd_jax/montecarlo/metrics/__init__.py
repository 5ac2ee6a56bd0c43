"""How like the sent text a decoded one is, by the usual libraries."""
