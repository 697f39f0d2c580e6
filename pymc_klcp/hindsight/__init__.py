"""What all the data say of the past: a linear normal model between jumps, smoothed."""
