"""Readers and writers of users' vector files, for `orthoplex import`, `export` and `dedup`."""
