"""A stream or a fleet as one HTML file, for a reader who runs no Python."""
