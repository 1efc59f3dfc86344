"""Statistics of catalogues with positions on the sky."""
