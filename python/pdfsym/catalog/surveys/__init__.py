"""The layouts and recipes of surveys' public catalogues."""
