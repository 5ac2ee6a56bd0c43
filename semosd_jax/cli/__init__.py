"""What the commands share: flag tables, tables on a terminal, progress."""
