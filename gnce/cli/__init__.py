"""The `gnce` command."""

import io
import os
import sys
from collections.abc import Sequence

from gnce.cli.arguments import build_parser
from gnce.errors import GnceError, StageError


def main(argv: Sequence[str] | None = None) -> None:
    """Returns on success, since Databricks fails a task on any SystemExit. Exits with 2 for a user's mistake."""
    arguments = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # cron's locale may have no room for a term's characters.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        arguments.command(arguments)
        sys.stdout.flush()
    except (GnceError, StageError) as error:
        print(f"gnce: {error}", file=sys.stderr)
        raise SystemExit(2 if isinstance(error, GnceError) else 1) from None
    except KeyboardInterrupt:
        print("gnce: interrupted", file=sys.stderr)
        raise SystemExit(1) from None
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(1) from None
