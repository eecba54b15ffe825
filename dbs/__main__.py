"""``python -m dbs``."""

import sys

from dbs.cli import main

if __name__ == "__main__":
    sys.exit(main())
