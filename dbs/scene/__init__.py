"""What a scene is: its dimensions, band table, grid, valid pixels and tiling."""
