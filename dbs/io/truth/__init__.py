"""Ground truth as people have it: rasters, arrays, features, tables and targets' spectra."""
