"""What both formulations share: a coarse space over overlapping local problems."""
