"""Near-duplicates: all pairs within a radius, groups of them, and writes that skip them."""
