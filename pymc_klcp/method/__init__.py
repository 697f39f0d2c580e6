"""The paper's loop, and what we add to it. NumPy and SciPy only."""
