"""From data to answers: fitting a geometry, and joining, grouping and averaging clouds."""
