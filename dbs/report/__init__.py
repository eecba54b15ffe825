"""Self-contained HTML pages: one per selection or check, and an index for a batch job."""
