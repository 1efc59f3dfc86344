"""Shear from a whole frame, with no detection. docs/scene.md has the derivation."""
