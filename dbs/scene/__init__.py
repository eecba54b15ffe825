"""What a cube is: its dimensions, band table, grid, valid pixels and tiling."""
