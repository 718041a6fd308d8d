"""Shards and replicas on NATS JetStream, which does the ordering, replication and failover."""
