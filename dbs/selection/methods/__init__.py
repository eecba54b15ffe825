"""One file per method. Its name, with hyphens for underscores, is what ``method=`` takes."""
