"""What holds data: the grid of pixels, stacks of intensities, and results."""
