"""The `gnce` command.

`app` lists the commands, and `flags` has the flags that they share. Each group of commands has a module: `pipeline`,
`queries`, `evaluation`, `lifecycle` and `service`. A command imports what it needs only once it runs, so that the help
is quick and no command waits for another's libraries. `answers`, `plans`, `conversion` and `demo` are imported in that
way.
"""

import io
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from gnce.cli.app import parse_command
from gnce.config.logs import messages_shown
from gnce.errors import GnceError, StageError


def main(argv: Sequence[str] | None = None) -> None:
    """Run a command line. It exits with 2 for a user's mistake, and with 1 for any other failure.

    On success it returns, since Databricks fails a task on any SystemExit.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):  # cron's locale may have no room for a term's characters.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        command = parse_command(list(sys.argv[1:] if argv is None else argv))
        with messages_shown():
            command()
        sys.stdout.flush()
    except GnceError as error:
        _fail(error, status=2)
    except StageError as error:
        _fail(error, status=1)
    except KeyboardInterrupt:
        _fail("interrupted", status=1)
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(1) from None


def _fail(reason: object, status: int) -> NoReturn:
    print(f"gnce: {reason}", file=sys.stderr)
    raise SystemExit(status) from None
