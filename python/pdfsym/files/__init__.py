"""Catalogues and stamps on disk."""
