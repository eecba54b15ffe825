"""Judge selections by classification. Labels enter dbs here, and nowhere else."""
