"""The rows of a collection in memory: vectors, ids, and which rows are alive."""
