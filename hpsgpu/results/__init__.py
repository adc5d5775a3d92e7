"""What a run yields: `Solution`, its files and its plots."""
