"""E-modes and B-modes, as integrals over ξ±."""
