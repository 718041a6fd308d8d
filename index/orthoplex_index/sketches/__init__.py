"""Short codes of vectors, and distance estimates from them."""
