"""What the binary runs."""

import sys

from gatekeeper import main

if sys.argv[1:2] == ["--read-workbook"]:  # see core/files/workbook.py
    from gatekeeper.core.files import workbook_process

    sys.exit(workbook_process.main())
sys.exit(main())
