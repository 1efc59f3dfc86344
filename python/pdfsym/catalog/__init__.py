"""Catalogues from any source, with their conventions applied."""
