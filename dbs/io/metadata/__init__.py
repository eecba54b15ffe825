"""Where wavelengths, flags and grids are written down: headers, tags, sidecars and lists."""
