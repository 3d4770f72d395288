"""What the binary runs."""

import sys
from pathlib import Path

from gatekeeper import main

if sys.argv[1:2] == ["--read-workbook"]:  # see core/files/workbook.py
    from gatekeeper.core.files import workbook_process

    sys.exit(workbook_process.main())
if sys.platform != "win32":
    from gatekeeper.core.files import unpacked

    if sys.argv[1:2] == [unpacked.RESTORE]:
        sys.exit(unpacked.restore(Path(sys._MEIPASS), Path(sys.argv[2])))
    unpacked.Keeper(Path(sys._MEIPASS), Path(sys.executable)).start()
sys.exit(main())
