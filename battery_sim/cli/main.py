"""The `battery-sim` command: finds the subcommand, and turns errors into messages."""

import gc
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from importlib import import_module
from typing import Annotated

import typer

from battery_sim import __version__
from battery_sim.cli.common import say
from battery_sim.core.errors import BatteryWarning, InputError
from battery_sim.core.transactions import as_transaction

COMMANDS = {
    "demo": "starting.demo",
    "list": "starting.list_catalogs",
    "build": "building.build",
    "inspect": "reading.inspect",
    "convert": "reading.convert",
    "fit": "fitting.fit",
    "validate": "fitting.validate",
    "simulate": "simulating.simulate",
    "age": "ageing.age",
    "reduce": "reducing.reduce",
    "generate": "generating.generate",
    "train": "estimating.train",
    "estimate": "estimating.estimate",
    "benchmark": "benchmarking.benchmark",
    "sweep": "benchmarking.sweep",
    "forecast": "benchmarking.forecast",
    "export": "exporting.export",
}


def _show_version(asked: bool) -> None:
    if asked:
        print(f"battery-sim {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """From a cycler's HPPC file to a fitted circuit, datasets and tested SOC estimators.

    Start with `battery-sim demo`. Current is positive on discharge, temperature is in °C and SOC
    is a fraction.
    """


def make_app(names: Sequence[str] = tuple(COMMANDS)) -> typer.Typer:
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for name in names:
        module, function = COMMANDS[name].split(".")
        command = getattr(import_module(f"battery_sim.cli.{module}"), function)
        # Click would cut it off at the line's end. `python -OO` leaves no docstring at all.
        summary = (command.__doc__ or "").partition("\n")[0]
        app.command(name, short_help=summary)(_interruptible(as_transaction(command)))
    return app


def _interruptible(command: Callable[..., None]) -> Callable[..., None]:
    """Ctrl-C, and the polite kill of `timeout` or a job queue, end a command with one line."""

    @wraps(command)
    def run(**arguments: object) -> None:
        with _stop_signals() as received:
            try:
                command(**arguments)
            except BaseException as error:
                # Importers, compilers and decoders turn an interruption into errors of their own.
                if not received and not isinstance(error, KeyboardInterrupt):
                    raise
                advice = error if isinstance(error, KeyboardInterrupt) else ""
                say(f"Interrupted. {advice}".strip())
                sys.exit(128 + (received[0] if received else signal.SIGINT))

    return run


@contextmanager
def _stop_signals() -> Iterator[list[int]]:
    """Yield the signals received so far, each of which raises KeyboardInterrupt."""
    received: list[int] = []
    earlier_hook = sys.unraisablehook

    def stop(number: int, _: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    def unraisable(lost: "sys.UnraisableHookArgs") -> None:
        # Python drops an error that is raised in a callback from C, as from LLVM: raise it again.
        if received and isinstance(lost.exc_value, KeyboardInterrupt):
            threading.Timer(0.05, signal.raise_signal, [received[-1]]).start()
        else:
            earlier_hook(lost)

    is_main = threading.current_thread() is threading.main_thread()
    earlier = {
        number: signal.signal(number, stop)
        for number in (signal.SIGINT, signal.SIGTERM)
        if is_main and signal.getsignal(number) not in (signal.SIG_IGN, None)
    }
    sys.unraisablehook = unraisable
    try:
        yield received
    finally:
        sys.unraisablehook = earlier_hook
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _show_warning(message: Warning | str, *where: object) -> None:
    say(f"warning: {message}")


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    gc.set_threshold(100_000)  # At Python's 700, a sixth of the start-up goes on collecting.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a Windows pipe cannot take Ω
    app = make_app(arguments[:1] if arguments and arguments[0] in COMMANDS else tuple(COMMANDS))
    debug = os.environ.get("BATTERY_SIM_DEBUG")
    if not debug:  # h5netcdf prints a traceback as it drops a file that it could not open
        sys.unraisablehook = lambda _: None
    with warnings.catch_warnings():
        warnings.simplefilter("default", BatteryWarning)
        warnings.showwarning = _show_warning  # type: ignore[assignment]
        try:
            app(arguments, prog_name="battery-sim")
        except InputError as error:
            say(f"error: {error}")
            sys.exit(2)
        except OSError as error:
            say(
                f"error: {f'{error.filename}: ' if error.filename else ''}{error.strerror or error}"
            )
            sys.exit(2)
        except MemoryError:
            say("error: out of memory. Use fewer or shorter runs, or a longer sample period.")
            sys.exit(2)
        except Exception as error:
            if debug:
                raise
            say(
                f"error: battery-sim failed unexpectedly ({type(error).__name__}: {error}). "
                "Please report it; BATTERY_SIM_DEBUG=1 shows where."
            )
            sys.exit(1)
