"""Where bytes live: paths and URLs, remote stores, outputs and checkpoints."""
