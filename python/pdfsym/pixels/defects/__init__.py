"""What a frame holds beside lensed light and sky noise: found, then filled or masked."""
