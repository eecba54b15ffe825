"""Dask graphs, and what runs them: local threads or a cluster."""
