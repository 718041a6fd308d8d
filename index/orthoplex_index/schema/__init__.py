"""What a collection accepts: its settings, its vectors, and the arguments of its methods."""
