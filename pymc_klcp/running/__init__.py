"""A run in progress: it reads periods, warns, and commits whole steps only."""
