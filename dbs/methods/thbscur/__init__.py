"""The paper's method. Start with `algorithm`."""
