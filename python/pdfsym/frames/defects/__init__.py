"""Defects, bright stars and large galaxies: how they are found, filled and masked."""
