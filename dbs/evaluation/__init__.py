"""Judge selections by how well they classify, predict values or detect a target."""
