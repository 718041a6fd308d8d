"""Work on a collection beside its reads and writes: indexing, compaction, backups and checks."""
