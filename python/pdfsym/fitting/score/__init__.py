"""Joint symmetrisation: a weight on all moments at once, corrected for noise."""
