"""What the binary runs."""

import sys

from gatekeeper import main

sys.exit(main())
