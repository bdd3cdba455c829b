"""`python -m fdaclust`."""

import sys

from fdaclust.cli import main

if __name__ == "__main__":
    sys.exit(main())
