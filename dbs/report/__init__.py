"""Self-contained HTML pages: one per selection, and an index for a batch job."""
