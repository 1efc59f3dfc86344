"""What all else stands on: checks, resources, tasks, plots and the base of results."""
