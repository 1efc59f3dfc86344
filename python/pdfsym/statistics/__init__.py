"""What users ask of catalogues, and how the answers are saved."""
