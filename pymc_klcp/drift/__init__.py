"""Parameters that move between changes, followed by a bank of normal filters."""
