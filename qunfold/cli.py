"""The command line: arguments in, exit codes out. Heavy imports wait until a command runs."""

from __future__ import annotations

import atexit
import gc
import io
import json
import signal
import sys
from pathlib import Path
from typing import Any

import click

from qunfold.core.errors import QunfoldError
from qunfold.core.progress import say
from qunfold.core.version import __version__
from qunfold.methods import METHODS
from qunfold.unfolding.result.table import summarise
from qunfold.workflow.terminal import print_table, warnings_at_the_end
from qunfold.workflow.unfold_command import to_json, unfold_files


def _number_or_word(text: str) -> float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text.lower()


def _qubits(text: str) -> list[int]:
    return [int(part) for part in text.strip("[]").replace(",", " ").split()]


def _choice(*words: str) -> click.Choice[str]:
    return click.Choice(words, case_sensitive=False)


class _Commands(click.Group):
    """Turns a user's mistake into a short message and exit code 2."""

    def invoke(self, context: click.Context) -> object:
        try:
            with warnings_at_the_end():
                return super().invoke(context)
        except BrokenPipeError:
            raise
        except (QunfoldError, OSError) as error:
            say(f"error: {error}")
        except MemoryError as error:
            advice = getattr(error, "__notes__", ["Use smaller inputs, or a larger machine."])
            say(f"error: Out of memory. {advice[0]}")
        except KeyboardInterrupt:
            say("Interrupted. Earlier outputs are whole.")
            context.exit(130)
        context.exit(2)
        return None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="qunfold")
def commands() -> None:
    """Correct measured histograms for the instrument that measured them."""


@commands.command()
@click.argument("config")
@click.option(
    "-o", "--output", metavar="DIR", help="The folder to write into. [default: histograms/NAME]"
)
@click.option("--only", type=_choice("fill", "unfold", "report"), help="Run one stage.")
@click.option("--workers", type=click.IntRange(1, 1024), help="Use this many local Dask workers.")
@click.option("--scheduler", metavar="ADDRESS", help="Use the Dask scheduler at this address.")
def run(
    config: str, output: str | None, only: str | None, workers: int | None, scheduler: str | None
) -> None:
    """Fill, unfold and report the analysis in CONFIG."""
    from qunfold.workflow.running import print_outcome, run_stages

    print_outcome(run_stages(config, output, only, (workers, scheduler), None, say))


@commands.command()
@click.argument("measured")
@click.argument("response")
@click.option(
    "--method",
    type=_choice(*METHODS, *(n.replace("_", "-") for n in METHODS if "_" in n)),
    default="ibu",
    show_default=True,
)
@click.option(
    "--iterations", type=_number_or_word, metavar="N", help="ibu, ids: a number; ibu: or auto."
)
@click.option("--k", type=_number_or_word, metavar="K", help="svd: a number, or auto.")
@click.option(
    "--tau",
    type=_number_or_word,
    metavar="T",
    help="tunfold, likelihood: a number, or auto; tunfold: or lcurve or rho.",
)
@click.option("--order", type=int, metavar="N", help="wiener_svd: 0, 1 or 2.")
@click.option(
    "--support", type=_choice("auto", "all", "observed", "listed"), help="ibu on many qubits."
)
@click.option(
    "--choose",
    type=_choice("uncertainty", "coverage"),
    default="uncertainty",
    help="What auto aims at.",
)
@click.option(
    "--fakes",
    type=_number_or_word,
    default="scaled",
    metavar="HOW",
    help="scaled, purity, extra_bin, ignored or a scale.",
)
@click.option("--values-only", is_flag=True, help="Compute no uncertainties.")
@click.option("--truth", metavar="FILE:KEY", help="All generated entries.")
@click.option("--reco", metavar="FILE:KEY", help="All reconstructed entries.")
@click.option("--covariance", metavar="FILE:KEY", help="The covariance of the data.")
@click.option(
    "--truth-axis",
    type=_choice("y", "x"),
    default="y",
    help="The matrix's axis that holds the truth.",
)
@click.option("--flow/--no-flow", default=None, help="Unfold flow bins as ordinary bins.")
@click.option(
    "--model", type=_choice("auto", "full", "per_qubit", "clusters"), help="For a calibration."
)
@click.option(
    "--qubits", type=_qubits, metavar="4,1", help="The qubit of each measured bit, bit 0 first."
)
@click.option("--shots", type=int, help="The shots behind each column of a file of probabilities.")
@click.option("--measured-shots", type=int, help="Those of MEASURED, if it holds probabilities.")
@click.option(
    "--bit-order",
    type=_choice("right", "left"),
    default="right",
    help="The side on which both files have bit 0.",
)
@click.option("--seed", type=int, default=0, help="Of every random draw.")
@click.option(
    "-o",
    "--output",
    metavar="OUT.root",
    help="Save as .root, .csv, .json (UHI), .yoda, .tex or .tar.gz (HEPData).",
)
@click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object in place of the table."
)
def unfold(
    measured: str, response: str, method: str, values_only: bool, as_json: bool, **options: Any
) -> None:
    """Unfold MEASURED with RESPONSE. Each is FILE or FILE:KEY."""
    from qunfold.methods import make_method

    settings = {
        key: value
        for key in ("iterations", "k", "tau", "order", "support")
        if (value := options.pop(key)) is not None
    }
    reading = {
        key: options.pop(key)
        for key in ("truth", "reco", "truth_axis", "flow", "model", "shots", "bit_order")
    }
    options |= {"uncertainties": ()} if values_only else {}
    result = unfold_files(
        measured,
        response,
        make_method(method.replace("-", "_"), settings),
        reading=reading,
        **options,
    )
    click.echo(
        json.dumps(to_json(result)) if as_json else summarise(result).text(with_warnings=False)
    )


@commands.command()
@click.argument("example", default="qubits")
@click.option("--list", "only_list", is_flag=True, help="List the examples.")
def init(example: str, only_list: bool) -> None:
    """Write a commented config, and what it needs, into this folder."""
    from qunfold.workflow.config.examples import examples, write_example

    if only_list:
        click.echo("\n".join(examples()))
        return
    written = write_example(example, Path())
    command = "python" if written[0].suffix == ".py" else "qunfold run"
    say(f"Wrote {', '.join(map(str, written))}\nNext: {command} {written[0]}")


@commands.command()
@click.argument("file")
def inspect(file: str) -> None:
    """Show what is in FILE, and what qunfold takes each thing for."""
    from qunfold.io import inspection

    print_table([("key", "class", "taken for"), *inspection.inspect(file)])


@commands.command()
def schema() -> None:
    """Print the config's JSON Schema, for editors."""
    from qunfold.workflow.config.examples import schema_text

    click.echo(schema_text(), nl=False)


def main() -> None:
    """The `qunfold` command."""
    # A batch system stops a job with SIGTERM; that should clean up as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # On its way out, Python would search the objects of qiskit and matplotlib for a second.
    atexit.register(gc.freeze)
    commands(prog_name="qunfold")
