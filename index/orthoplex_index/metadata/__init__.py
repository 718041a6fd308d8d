"""Filters: their grammar, and their evaluation against indexed metadata."""
