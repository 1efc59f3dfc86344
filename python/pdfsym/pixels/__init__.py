"""From pixels to catalogues."""
