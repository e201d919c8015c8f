"""The cell problem on a grid of voxels, with no mesh."""
