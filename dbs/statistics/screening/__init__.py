"""Find the pixels that measure nothing real, and the holes that other bands can fill."""
