"""How a scene is read: straight from its source, or from a copy that is decoded once."""
