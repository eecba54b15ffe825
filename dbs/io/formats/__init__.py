"""A file per format, with its reader beside its writer. `base` lists them."""
