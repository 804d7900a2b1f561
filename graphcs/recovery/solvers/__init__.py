"""Array-only solvers behind the recoveries. Nothing here is public."""
