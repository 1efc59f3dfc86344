"""Catalogues in memory: columns, flags, usable rows, rotations and the sphere."""
