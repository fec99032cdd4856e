"""`minimize` and its methods."""
