"""The ``dbs`` process, also started by ``python -m dbs``."""

import gc
import sys

from dbs.cli import main

_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def run() -> None:
    # The libraries' objects live to the end; walking them again and again, and once more on
    # exit, would add a second to every command.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    status = main()
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":
    run()
