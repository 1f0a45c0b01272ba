"""`python -m jaxnc`."""

import sys

from jaxnc.cli import main

if __name__ == "__main__":
    sys.exit(main())
