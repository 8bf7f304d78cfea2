"""`python -m torchfrechet` is the `torchfrechet` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
