"""The entry point, and the one place where errors become exit codes."""

import sys
from collections.abc import Sequence
from typing import Annotated

import typer

import lti
from lti.cli import catalogue, demo, experiments, info, reconstruct, simulate
from lti.cli.console import say
from lti.cli.process import (
    Terminated,
    lighten_memory_work,
    shorten_spinning,
    spell_out_what_cannot_be_encoded,
    termination_raised,
)
from lti.cli.several import BAD_INPUT
from lti.core.errors import InputError

INTERRUPTED, TERMINATED = 130, 143

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
for command in (demo.demo, info.info, reconstruct.reconstruct, simulate.simulate, catalogue.methods, catalogue.models):
    app.command()(command)
for experiment in (experiments.train, experiments.evaluate):
    app.command()(experiment)


@app.callback(invoke_without_command=True, context_settings={"help_option_names": ["-h", "--help"]})
def root(context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Print it.")] = False) -> None:
    """Limited-angle tomography: recovers the visible edges, infers the invisible ones, and shows which is which."""
    if version or context.invoked_subcommand is None:
        print(f"lti {lti.__version__}" if version else context.get_help())
        raise typer.Exit


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    shorten_spinning()
    lighten_memory_work()
    spell_out_what_cannot_be_encoded()
    try:
        with termination_raised():
            return app(arguments, prog_name="lti", standalone_mode=False, obj=arguments) or 0
    except Terminated:
        return TERMINATED
    except InputError as error:
        say(f"lti: {error}")
    except MemoryError:
        say("lti: out of memory: choose a smaller --size, or --bin")
    except (KeyboardInterrupt, typer.Abort):
        return INTERRUPTED
    except Exception as error:
        # Typer's usage errors, whose class is not public.
        if not hasattr(error, "format_message"):
            raise
        say(f"lti: {error.format_message()}")
    return BAD_INPUT
