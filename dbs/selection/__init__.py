"""Band statistics, the selection methods, and their result."""
