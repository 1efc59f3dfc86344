"""Work on more than fits in memory: batches that resume, chunks, and scratch space."""
