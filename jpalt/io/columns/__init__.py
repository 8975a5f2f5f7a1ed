"""Which column plays which part, and what became of each row's units."""
