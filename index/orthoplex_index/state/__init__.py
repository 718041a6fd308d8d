"""The state of an open collection: its snapshots, the writes that replace them, its saved index."""
