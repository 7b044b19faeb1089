"""The one door: each argument is read here, once, into a checked value that keeps its names."""
