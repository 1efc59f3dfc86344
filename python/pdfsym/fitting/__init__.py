"""From rows to a shear: counts, the minimiser, and the methods."""
