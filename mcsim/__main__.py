"""`python -m mcsim`."""

import sys

from mcsim.cli.main import script

if __name__ == "__main__":
    sys.exit(script())
