"""`python -m pdfsym` is the command `pdfsym`."""

import sys

from pdfsym_cli import main

sys.exit(main())
