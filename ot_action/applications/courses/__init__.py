"""Time courses: transports between consecutive times."""
