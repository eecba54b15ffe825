"""Batch jobs: a TOML file, its plan, its manifest, and the run."""
