"""How each survey lays out its frames, its PSFs and its public shear catalogue."""
