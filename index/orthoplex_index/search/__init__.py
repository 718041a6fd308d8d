"""Answering queries: the planner, k-NN through the tables, near and range, exact scans."""
