"""What every folder needs, and that knows nothing of geometry or transport."""
