"""`python -m pathep`."""

import sys

from pathep.cli import main

if __name__ == "__main__":
    sys.exit(main())
