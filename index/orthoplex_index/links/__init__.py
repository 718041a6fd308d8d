"""Links between neighbouring points, which a search follows from the rows that hashing finds."""
