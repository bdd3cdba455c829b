"""The command line: `fdaclust fit`, `classify` and `predict`.

arguments.py has the flags, commands.py does the work, and output.py writes the results.
"""

import os
import sys
import warnings
from collections.abc import Sequence

from fdaclust.cli.arguments import parse_arguments
from fdaclust.cli.commands import run_fit, run_predict
from fdaclust.cli.output import report
from fdaclust.errors import FdaclustError, FdaclustWarning

# A shell's status for a program that a signal ends is 128 plus the signal's number.
_INTERRUPTED = 130
_BROKEN_PIPE = 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = parse_arguments(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("default", FdaclustWarning)
        warnings.showwarning = lambda message, *_, **__: report("warning", message)
        try:
            if options.command == "predict":
                run_predict(options)
            else:
                run_fit(options)
            sys.stdout.flush()
        except BrokenPipeError:
            # The reader, such as `head`, has seen enough; keep Python from flushing again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _BROKEN_PIPE
        except (FdaclustError, OSError, MemoryError) as error:
            report("error", error)
            return 1
        except KeyboardInterrupt:
            report("error", "interrupted")
            return _INTERRUPTED
    return 0
