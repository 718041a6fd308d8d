"""The search for the k nearest points: its kernel, and the plan for how hard to search."""
