"""Where bytes live: locations, staging, object stores and small files."""
