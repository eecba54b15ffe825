"""The interface, and a module per selection method."""
