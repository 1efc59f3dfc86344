"""Catalogues, frames, PSFs and stamps on disk. Their readers stand here, over three folders."""
