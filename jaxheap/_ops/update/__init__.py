"""Updates of a triangle, and of both factors."""
