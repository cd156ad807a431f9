"""The list of commands, and the one place where errors and notices become lines of text."""

import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from types import TracebackType
from typing import TextIO

import typer

from ..support.extras import MissingExtraError
from .bench import bench
from .compare import compare
from .explain import explain
from .offers import offers
from .options import switch
from .paper import paper
from .play import play
from .report import report
from .simulate import simulate
from .solve import solve
from .speed import speed
from .template import template

# In the order in which `smdp --help` lists them.
_COMMANDS = (solve, offers, explain, template, play, simulate, paper, compare, bench, report, speed)
_FAILED = 1
_BAD_USAGE = 2
_INTERRUPTED = 130  # as shells report Ctrl-C

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for _command in _COMMANDS:
    app.command()(_command)


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context, version: bool = switch("--version", "Print the version.")
) -> None:
    """Solve, simulate and learn decision problems with sequentially observed transitions."""
    if version:
        from smdp_gym import __version__

        print(f"smdp-gym {__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    if arguments is None and not sys.flags.dev_mode:
        sys.excepthook = _show_fault
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")

    try:
        status = _run(arguments)
        if sys.stdout is not None:
            sys.stdout.flush()  # At exit, a failure could no longer be handled.
    except OSError as error:
        _discard(sys.stdout)  # The flush at exit must not fail too.
        if isinstance(error, BrokenPipeError):  # As under `| head`, which needs no message.
            return _FAILED
        return _fail(error.strerror or str(error))
    return status


def _run(arguments: Sequence[str] | None) -> int:
    """Run the command, with one line for each notice and for any error that was foreseen."""

    def show_notice(message: Warning | str, *details: object, **more: object) -> None:
        _say("note", _spelled(message, arguments))

    with warnings.catch_warnings():
        warnings.showwarning = show_notice
        try:
            status = app(arguments, prog_name="smdp", standalone_mode=False)
            return 0 if status is None else int(status)
        except typer.TyperException as error:
            return _fail(error.format_message(), _BAD_USAGE)
        except (KeyboardInterrupt, typer.Abort) as error:
            if isinstance(error.__cause__, EOFError):  # Typer takes any such error for Ctrl-D.
                return _fail(f"a file ended too soon: {error.__cause__}")
            return _INTERRUPTED
        except BrokenPipeError:
            raise
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            return _fail(place + (error.strerror or str(error)))
        except MemoryError:
            return _fail(
                "out of memory: try a smaller problem, a shorter horizon or fewer episodes"
            )
        except MissingExtraError as error:
            return _fail(str(error))
        except ValueError as error:
            from smdp_gym import InputError

            if not isinstance(error, InputError):
                raise
            return _fail(_spelled(error, arguments))


def _discard(stream: TextIO) -> None:
    """Send what is still to be written to `stream` nowhere."""
    with suppress(AttributeError, OSError):  # It may be closed, or no file.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _show_fault(kind: type, error: BaseException, trace: TracebackType | None) -> None:
    """One line for an error that nothing foresaw."""
    if not isinstance(error, KeyboardInterrupt):
        _fail(f"unexpected {kind.__name__}: {error}. For the traceback, set PYTHONDEVMODE=1")


def _fail(message: str, status: int = _FAILED) -> int:
    _say("error", message)
    return status


def _spelled(raised: Exception | str, arguments: Sequence[str] | None) -> str:
    """An error or a notice, with the flags of the command that `arguments` ran."""
    from smdp_gym.support import message_of

    from .flags import spelling_of

    words = sys.argv[1:] if arguments is None else arguments
    commands = typer.main.get_group(app).commands
    message = message_of(raised)
    for word in words:
        if word in commands:
            return message.spelled(spelling_of(commands[word], words))
    return message


def _say(kind: str, message: str) -> None:
    """Write one line, such as "note: ...", to the standard error."""
    from smdp_gym.support import printable

    if sys.stderr is None:  # `print` would then write among the results.
        return

    line = printable(" ".join(message.splitlines()))
    try:
        print(f"{kind}: {line}", file=sys.stderr)
    except OSError:
        _discard(sys.stderr)
