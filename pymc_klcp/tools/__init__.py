"""Tools on top of the monitor: many streams, choosing alpha, and one test against a fit."""
