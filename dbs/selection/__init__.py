"""`select_bands`, `decompose` and their results, composed from the layers below."""
