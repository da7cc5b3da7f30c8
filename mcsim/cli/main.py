"""The entry point: picks the command, and turns errors into one message and an exit code."""

from __future__ import annotations

import argparse
import gc
import importlib
import os
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import NoReturn, TextIO, cast

from mcsim import __version__
from mcsim.errors import ModelError
from mcsim.terminal import PrintableStream, printable

#: Each is a module of this package with `add_arguments(parser)` and `run(args) -> int`.
_COMMANDS = {
    "run": "estimate the failure probability of a model file",
    "cycles": "count the rainflow cycles in a column of a data file",
    "validate": "check this installation against models with known answers",
    "design": "sweep a constant, size for a target, or find least cost or load factors",
    "fit": "fit a distribution or an S-N line to a column of a data file",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"mcsim: error: {printable(message)} (see {self.prog} --help)\n")


def script() -> int:
    """`main` as the whole process. Numba makes many lasting objects, so collect less often, and not at exit."""
    gc.set_threshold(200_000)
    try:
        return main()
    finally:
        gc.freeze()


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else list(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a title must not crash a console that lacks its letters
            stream.reconfigure(errors="backslashreplace")
    try:
        args = _parser(argv).parse_args(argv)
        from mcsim.cli.output import messages_on_stderr

        with messages_on_stderr(), redirect_stdout(cast(TextIO, PrintableStream(sys.stdout))):
            code = args.handler(args)
        sys.stdout.flush()
        return code
    except ModelError as error:
        print(f"mcsim: error: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print("mcsim: error: out of memory; the input is too large for this machine", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("mcsim: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def _parser(argv: Sequence[str]) -> argparse.ArgumentParser:
    parser = _Parser(prog="mcsim", description="Monte Carlo engine for structural reliability.")
    parser.add_argument("--version", action="version", version=f"mcsim {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in _COMMANDS.items():
        subparser = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
        if name in argv[:1]:  # only the chosen command pays for its imports
            module = importlib.import_module(f"mcsim.cli.{name}")
            module.add_arguments(subparser)
            subparser.set_defaults(handler=module.run)
    return parser
