"""The null tests of a shear catalogue, and their report."""
