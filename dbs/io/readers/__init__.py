"""One file per format that dbs reads."""
