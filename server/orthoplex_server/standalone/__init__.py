"""A single server, which keeps its collections in an embedded database."""
