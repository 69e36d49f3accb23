"""``python -m torchia``, which is the form that ``torchrun -m`` needs."""

import sys

from torchia.cli import main

if __name__ == "__main__":
    sys.exit(main())
