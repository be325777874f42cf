"""`python -m hpccov`."""

import sys

from hpccov.cli.main import main

sys.exit(main())
