"""TIFF stacks, other pictures, and folders of either."""
