"""What is built on transport: `clustering` and `barycenters` of clouds, and `loading` results."""
