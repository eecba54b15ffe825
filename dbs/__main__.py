"""The ``dbs`` process, also started by ``python -m dbs``."""

import gc
import sys

from dbs.cli import main
from dbs.process import prepare_process


def run() -> None:
    status = main(prepare=prepare_process)
    # The libraries' objects live to the end; walking them once more on exit would only take time.
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":
    run()
