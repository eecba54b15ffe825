"""The ADMM iteration of THBSCUR on the sampled cross; see docs/method.md."""
