"""Users' files of vectors: reading them as they really are saved, and writing them."""
