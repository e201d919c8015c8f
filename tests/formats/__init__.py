"""What files state, format by format. `make test-formats` runs these."""
