"""The command line: `fdaclust fit`, `classify` and `predict`."""

import os
import sys
import warnings
from collections.abc import Sequence

import fdaclust as fc
from fdaclust.cli.arguments import parse_arguments
from fdaclust.cli.commands import run_fit, run_predict
from fdaclust.cli.output import report


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = parse_arguments(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("default", fc.FdaclustWarning)
        warnings.showwarning = lambda message, *_, **__: report("warning", message)
        try:
            (run_predict if options.command == "predict" else run_fit)(options)
            sys.stdout.flush()
        except BrokenPipeError:
            # The reader, such as `head`, has seen enough; keep Python from flushing again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except (fc.FdaclustError, OSError, MemoryError) as error:
            report("error", error)
            return 1
        except KeyboardInterrupt:
            report("error", "interrupted")
            return 130
    return 0
