"""Reading and writing scenes: one file per format under `readers` and `writers`."""
