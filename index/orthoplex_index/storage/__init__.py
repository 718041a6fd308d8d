"""LMDB files and the data folder: the only package that imports lmdb or knows the format."""
