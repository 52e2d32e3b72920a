"""``python -m abcg`` is the command ``abcg``."""

import sys

from abcg.cli import main

if __name__ == "__main__":
    sys.exit(main())
