"""Many files into one catalogue, in runs that resume."""
