"""The `jaxgame` command.

Each command is a module `_<command>.py` with `add_arguments(parser)` and `run(args) -> Report`.
It imports nothing heavy at its top, so that its `--help` answers at once.
"""

import argparse
import atexit
import contextlib
import gc
import importlib
import io
import os
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxgame._version import __version__
from jaxgame.cli._report import note
from jaxgame.common._errors import InputError, SolveError, unknown

COMMANDS = {
    "sweep": "run a measure at every point of a grid, and draw the diagram",
    "simulate": "follow one population through time",
    "equilibria": "find a model's equilibria and their stability",
    "bifurcations": "follow equilibria along a parameter, and find where they change",
    "fixation": "find which type takes over a finite population, and how soon",
    "fit": "estimate a model's parameters from a time series",
    "plot": "draw a stored sweep",
    "export": "write a stored sweep as NetCDF or CSV",
    "info": "show what a store holds and how far it is",
    "examples": "list the example specs, or print one",
    "doctor": "show the devices and check the engines",
}
# The last two are the shell's: 128 plus the number of SIGINT, and of SIGPIPE.
FAILED, MISTAKE, INTERRUPTED, PIPE_CLOSED = 1, 2, 130, 141
# After Ctrl-C, Python has this long to tidy its files before the process is ended without it.
_SECONDS_TO_UNWIND = 0.6
# A sweep and its figure make about half as many, and little of that is garbage.
_OBJECTS_BETWEEN_COLLECTIONS = 2_000_000


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _overview() -> argparse.ArgumentParser:
    listing = "\n".join(f"  {name:14}{summary}" for name, summary in COMMANDS.items())
    parser = _Parser(
        prog="jaxgame",
        usage="jaxgame COMMAND [options]",
        description=f"Ensemble sweeps of evolutionary games.\n\ncommands:\n{listing}",
        epilog="Try: jaxgame sweep density-game --plot density-game.png",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"jaxgame {__version__}")
    return parser


def _dispatch(argv: Sequence[str]) -> int:
    if not argv or argv[0].startswith("-"):
        _overview().parse_args(argv[:1] or ["--help"])
        raise InputError("Name a command first. See `jaxgame --help`.")
    name = argv[0]
    if name not in COMMANDS:
        raise unknown("command", name, COMMANDS)
    command = importlib.import_module(f"jaxgame.cli._{name}")
    summary = COMMANDS[name][0].upper() + COMMANDS[name][1:] + "."
    parser = _Parser(prog=f"jaxgame {name}", description=summary, allow_abbrev=False)
    command.add_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    args = parser.parse_args(argv[1:])
    # Whatever a user's model prints must not mix with the result.
    with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
        warnings.showwarning = _show_warning
        report = command.run(args)
    if args.json or report.text:
        print(report.json() if args.json else report.text, flush=True)
    return report.status


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    note(f"jaxgame: warning: {message}")


def _exit_soon_after_interrupt() -> None:
    """End the process after Ctrl-C even while compiled code keeps Python from noticing it."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach())

    def watch() -> None:
        while reader.recv(1) != bytes([signal.SIGINT]):
            pass
        time.sleep(_SECONDS_TO_UNWIND)
        os._exit(INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and give its exit status. Without `argv`, act as the process's program."""
    if argv is None:
        argv = sys.argv[1:]
        _exit_soon_after_interrupt()
        # Searching the libraries for garbage, at import and at exit, would take most of a second.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
        if isinstance(sys.stdout, io.TextIOWrapper):  # A name may be outside its encoding.
            sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return _dispatch(argv)
    except SystemExit as stop:  # argparse, after --help
        if isinstance(stop.code, str):
            raise
        return stop.code or 0
    except KeyboardInterrupt:
        note("jaxgame: interrupted")
        return INTERRUPTED
    except BrokenPipeError:  # as in `jaxgame ... | head`
        # Python flushes standard output again at exit, which must not fail a second time.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except InputError as error:
        return _fail(error, MISTAKE)
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else error, MISTAKE)
    except MemoryError:
        return _fail("Out of memory. Ask for fewer points, or sweep to a store.", MISTAKE)
    except SolveError as error:
        return _fail(error, FAILED)


def _fail(message: object, status: int) -> int:
    note(f"jaxgame: error: {message}")
    return status
