"""What one solve learns about the map, carried to the next."""
