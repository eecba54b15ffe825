"""How glibc's allocator should treat the working buffers of dbs's worker processes."""

#: With dask's own setting, glibc maps and unmaps every working buffer, and each faults anew.
MALLOC_SETTINGS = {"MALLOC_TRIM_THRESHOLD_": str(2**27), "MALLOC_MMAP_THRESHOLD_": str(2**25)}
