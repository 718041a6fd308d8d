"""The sides of random planes that points lie on, by which radius searches prune."""
