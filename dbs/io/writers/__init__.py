"""One file per format that dbs writes."""
