from tests.commands.conftest import command  # noqa: F401
from tests.handlers.pages.conftest import open_tab  # noqa: F401
from tests.mail.conftest import server  # noqa: F401
from tests.owners.conftest import irrigation  # noqa: F401
