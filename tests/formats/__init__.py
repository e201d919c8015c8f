"""What files state, format by format."""
