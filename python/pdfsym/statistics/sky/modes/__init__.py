"""E and B modes, as integrals over ξ±."""
