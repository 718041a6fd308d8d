"""Hash tables over a range of rows: building them, and gathering candidates from them."""
