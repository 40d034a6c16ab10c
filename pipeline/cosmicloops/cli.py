"""The command-line interface. Each subcommand only calls public functions and prints their results."""

import atexit
import gc
import io
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import click

import cosmicloops as cl
from cosmicloops.support.display import Summary, at_command_line
from cosmicloops.support.errors import CosmicLoopsError, CosmicLoopsWarning
from cosmicloops.support.paths import beside_store, output_file
from cosmicloops.support.signals import Terminated

_store_option = click.option(
    "--store", metavar="PATH", help="The Zarr store.  [default: the config's name, with .zarr]"
)
_accept_option = click.option(
    "--accept-changed-code",
    is_flag=True,
    help="Confirm that your changed functions give the same results as before.",
)
_recompute_option = click.option(
    "--recompute",
    metavar="NAME",
    multiple=True,
    help="Discard the values of this measure, and compute it again.",
)


def _parse_parameters(
    _context: click.Context, _option: click.Parameter, pairs: tuple[str, ...]
) -> dict[str, str]:
    """Convert the NAME=VALUE arguments of --parameter to a dict. This is a callback for click."""
    parameters = {}
    for pair in pairs:
        name, _, value = pair.partition("=")
        parameters[name.strip()] = value
    return parameters


_parameter_option = click.option(
    "--parameter",
    "parameters",
    metavar="NAME=VALUE",
    multiple=True,
    help="Pick a point of a scan.",
    callback=_parse_parameters,
)


def _worker_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options --workers, --scheduler and --cluster, which say where the work runs."""
    options = [
        click.option("--workers", type=int, metavar="N", help="Use N cores of this machine.  [default: all]"),
        click.option(
            "--scheduler", metavar="ADDRESS", help="Use a running Dask cluster, by address or scheduler file."
        ),
        click.option("--cluster", metavar="PROFILE", help="Use SLURM jobs, as this YAML profile describes."),
    ]
    for option in reversed(options):  # The option that is applied last comes first in the help.
        command = option(command)
    return command


@contextmanager
def _showing_warnings() -> Iterator[list[str]]:
    """Collect each `CosmicLoopsWarning`, and print the messages as plain sentences when the block ends.

    Yields the list of pending messages, from which `_show` removes any that a result already includes. Python
    shows warnings of other categories as usual.
    """
    pending: list[str] = []
    default_showwarning = warnings.showwarning

    def collect(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if issubclass(category, CosmicLoopsWarning):
            pending.append(str(message))
        else:
            default_showwarning(message, category, *args, **kwargs)

    with warnings.catch_warnings():
        warnings.simplefilter("always", CosmicLoopsWarning)
        warnings.showwarning = collect
        try:
            yield pending
        finally:
            for message in dict.fromkeys(pending):  # This drops repeats, and keeps the order.
                click.echo(f"Warning: {message}", err=True)


def _show(output: object) -> None:
    """Print a result, and discard any pending warning whose text the result already includes.

    If standard output is a terminal, a `Summary` is printed in its short form, which fits on one screen.
    """
    text = str(output)
    if isinstance(output, Summary) and sys.stdout.isatty():
        text = output.screen(*shutil.get_terminal_size())
    pending_warnings = click.get_current_context().obj  # the list from `_showing_warnings`
    click.echo(text)
    # Collapse whitespace before comparing, as the result may wrap a warning over several lines.
    unwrapped_text = " ".join(text.split())
    pending_warnings[:] = [
        message for message in pending_warnings if " ".join(message.split()) not in unwrapped_text
    ]


class _CommandGroup(click.Group):
    """The group of all subcommands. If the user can fix an error, it prints one message and no traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        # Collect garbage less often. With Python's default threshold, a fifth of a short run is spent in
        # scanning the objects of the large libraries.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)  # This stops the collector from scanning those objects again at exit.
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="replace")  # Some terminals cannot encode Greek letters.
        token = at_command_line.set(True)
        ctx.call_on_close(partial(at_command_line.reset, token))
        try:
            with _showing_warnings() as ctx.obj:  # `_show` finds the pending warnings in `ctx.obj`.
                return super().invoke(ctx)
        except CosmicLoopsError as error:
            raise click.ClickException(str(error)) from None
        except BrokenPipeError:  # Leave this to click, which exits quietly. Piping to `head` can cause it.
            raise
        except OSError as error:
            raise click.ClickException(f"{error}. Fix that and run the same command again.") from None
        except (KeyboardInterrupt, Terminated) as stop:
            how_to_resume = ctx.meta.get("how_to_resume", "run the same command again")
            unit_of_work = {"run": "batches", "tabulate": "rows"}.get(ctx.invoked_subcommand or "")
            message = "Stopped."
            if unit_of_work:
                message = f"Stopped. Finished {unit_of_work} are saved; {how_to_resume} to go on."
            click.echo(message, err=True)
            # `Terminated` carries its own exit status, and 130 is the conventional one after Ctrl-C.
            sys.exit(getattr(stop, "code", 130))


@click.group(cls=_CommandGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(cl.__version__, prog_name="cosmicloops")
def main() -> None:
    """Monte Carlo statistics of cosmic string loops.

    To repeat the study of Siemens and Kibble (1994): cosmicloops run paper
    """


@main.command()
@click.argument("config")
@_store_option
@_worker_options
@click.option("--dry-run", is_flag=True, help="Show the cost and the job script, and change nothing.")
@_accept_option
@_recompute_option
# `submit` starts a SLURM job that runs this command. The hidden option --code gives that job its copy of the
# user's code.
@click.option("--code", hidden=True)
def run(config: Any, store: str | None, dry_run: bool, code: str | None, **options: Any) -> None:
    """Run or resume a sweep, and write its report.

    CONFIG is a YAML file, or the name of one that comes with the package, such as paper or quick.
    """
    if code:
        from cosmicloops.study.config_reading import SubmittedConfig

        config = SubmittedConfig(config, code)
    if options["recompute"]:
        # If the run is interrupted, repeating the same command would discard the recomputed values again.
        click.get_current_context().meta["how_to_resume"] = "run it again without --recompute"
    if dry_run:
        _show(cl.dry_run(config, store, **options))
    else:
        _show(cl.report(cl.run(config, store, **options)))


@main.command()
@click.argument("config")
@click.option("--cluster", metavar="PROFILE", required=True, help="The YAML profile of the SLURM jobs.")
@_store_option
@_accept_option
@_recompute_option
def submit(config: str, store: str | None, **options: Any) -> None:
    """Run a sweep from a SLURM job, so that you can log out."""
    _show(cl.submit(config, store, **options))


@main.command()
@click.argument("store")
def status(store: str) -> None:
    """Show what is done, whether a driver is running, and the state of any submitted job."""
    _show(cl.status(store))


@main.command()
@click.argument("stores", metavar="STORE...", nargs=-1, required=True)
@click.option("--out", metavar="DIR", help="The folder to write.  [default: beside the store]")
@click.option("--fit-range", type=(int, int), metavar="LOW HIGH", help="Fit only these harmonics.")
def report(stores: tuple[str, ...], out: str | None, fit_range: tuple[int, int] | None) -> None:
    """Write a page with the findings, tables and figures, pooling the stores given."""
    _show(cl.report(*stores, out=out, fit_range=fit_range))


@main.command()
@click.argument("source")
@click.option("--harmonic", type=int, metavar="N", help="The harmonic of the loop to take from a store.")
@click.option("--batch", type=int, metavar="B", help="The loop's batch, from 0.")
@click.option("--index", type=int, metavar="I", help="The loop's place in its batch, from 0.")
@click.option("--family", metavar="FILE:FUNCTION", help="Your own family, if one drew the store's loops.")
@_parameter_option
@click.option("--perturb", type=int, metavar="SEED", help="Perturb a polygon, to move it off a lattice.")
@click.option("--daughter", type=int, metavar="D", help="Take that final daughter, from 0 for the longest.")
@click.option(
    "--cutoff", type=float, help="The shortest piece that counts.  [default: 0.126, or the store's]"
)
@click.option("--fragments", is_flag=True, help="Also list the final daughters.")
@click.option(
    "--rejoin/--no-rejoin",
    default=None,
    help="Let daughters that meet become one loop.  [default: no, or the store's rule]",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option(
    "--plot", metavar="FILE", help="Draw the loop in 3D, at its first crossing (.png, .pdf or .svg)."
)
@click.option("--sphere", metavar="FILE", help="Draw a′ and −b′ on the unit sphere, with the cusps.")
@click.option("--tree", metavar="FILE", help="Draw the tree of splits and joins.")
@click.option("--spectrum", metavar="FILE", help="Draw its gravitational-wave spectrum.")
@click.option("--sky", metavar="FILE", help="Draw its gravitational power over the sky.")
@click.option("--waveform", metavar="FILE", help="Draw its waveform, in time and by harmonic.")
@click.option(
    "--direction",
    type=(float, float, float),
    metavar="X Y Z",
    help="The direction for --waveform, in the rest frame.  [default: the strongest cusp's, or 1 2 2]",
)
@click.option("--life", metavar="FILE", help="Follow the loop's evaporation, and draw the result.")
@click.option(
    "--evaporation-segments",
    type=int,
    metavar="K",
    help="The segments for --life.  [default: 200, or the store's]",
)
@click.option("--animate", metavar="FILE", help="Write one period as a .gif.")
@click.option("--animate-cascade", metavar="FILE", help="Write the whole cascade as a .gif.")
@click.option("--save", metavar="FILE", help="Write the loop as a loop file.")
def inspect(source: str, as_json: bool, **options: Any) -> None:
    """List one loop's verdict, crossings, cusps and Γ, and draw it.

    SOURCE is a loop file, a table, a numpy array, a Tufts file, or a store.
    """
    inspection = cl.inspect(source, **options)
    _show(inspection.to_json() if as_json else inspection)


@main.command()
@click.argument("files", metavar="FILES...", nargs=-1, required=True)
@click.option(
    "--out", metavar="FILE", default="table.csv", help="The CSV file to write.  [default: table.csv]"
)
@click.option(
    "--measure",
    metavar="NAME",
    multiple=True,
    help="A built-in measure, or yours as FILE:FUNCTION. Repeat it, or use commas.",
)
@click.option("--cutoff", type=float, default=0.126, help="The shortest piece that counts.  [default: 0.126]")
@click.option("--rejoin", is_flag=True, help="Let daughters that meet become one loop.")
@click.option(
    "--evaporation-segments", type=int, metavar="K", help="The segments for evaporation.  [default: 200]"
)
@click.option(
    "--rows",
    metavar="KIND",
    default="loops",
    help="A row for each of the loops, daughters or cusps.  [default: loops]",
)
@_worker_options
def tabulate(files: tuple[str, ...], out: str, measure: tuple[str, ...], **options: Any) -> None:
    """Measure loops of your own, and write a table with a row for each.

    FILES are loop files, or folders of them.
    """
    names = [name for argument in measure for name in argument.split(",") if name.strip()]
    table = cl.tabulate(files, out=out, measure=names, **options)
    verdict_counts = [f"{count:,} {verdict}" for verdict, count in table.verdict.value_counts().items()]
    if len(table) and not verdict_counts:  # A file that cannot be read has a row, but no verdict.
        raise CosmicLoopsError(
            f"None of these files holds a loop that can be read. {out} gives the cause for each."
        )
    _show(f"{out} has {len(table):,} rows: {', '.join(verdict_counts) or 'none has a verdict'}.")


@main.command()
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
@click.option(
    "--out",
    metavar="PATH",
    help="A folder, or one .csv, .dat or .py file.  [default: a folder beside SOURCE]",
)
@click.option(
    "--loops",
    metavar="KIND",
    help="Take the stable loops, the daughters, or whole cascades.  [default: daughters, if any]",
)
@click.option(
    "--evolve/--at-birth",
    default=None,
    help="Let the loops change as they evaporate.  [default: if their lives are stored]",
)
@click.option("--harmonic", type=int, metavar="N", help="Take only this harmonic.")
@click.option("--cutoff", type=float, help="Take only this cutoff.")
@_parameter_option
@click.option("--gmu", metavar="VALUES", help="The tensions Gμ.  [default: 1e-17:1e-7]")
@click.option("--frequency", metavar="VALUES", help="The frequencies in Hz.  [default: 1e-10:1e3]")
@click.option(
    "--density", metavar="NAME", help="The density of loops: bos, vos, lrs, or FILE:FUNCTION.  [default: bos]"
)
@click.option("--density-factor", type=float, default=1.0, help="Multiply the density by this.  [default: 1]")
@click.option(
    "--little-h", "h", type=float, help="Today's rate of expansion, over 100 km/s/Mpc.  [default: 0.674]"
)
@click.option("--omega-matter", type=float, help="Today's share of matter.  [default: 0.315]")
@click.option("--omega-radiation", type=float, help="Today's share of radiation.  [default: 9.2e-5]")
@click.option(
    "--dof",
    metavar="FILE",
    help="Your own table of T, g and g_s. T is in GeV unless its heading says otherwise.",
)
@click.option("--constant-dof", is_flag=True, help="Ignore the changes of g and g_s.")
@click.option(
    "--detector",
    "detectors",
    metavar="NAME",
    multiple=True,
    help="Draw this detector, and give its least Gμ in place of LISA's. It is lisa, lisa_with_galaxy, or a "
    "table of f and the h2_omega of the noise. Repeat the option for several.",
)
@click.option("--years", type=float, default=4.0, help="The detectors' time of observation.  [default: 4]")
@click.option(
    "--threshold", type=float, default=10.0, help="The signal-to-noise ratio of a detection.  [default: 10]"
)
@click.option("--pulsars", metavar="FOLDER", help="Fit Gμ to this one free spectrum, in ceffyl's form.")
@click.option(
    "--pulsar-frequencies",
    "frequencies",
    type=int,
    metavar="N",
    help="Use only the first N frequencies of the free spectrum.  [default: all]",
)
def background(sources: tuple[str, ...], out: str | None, **options: Any) -> None:
    """Find the gravitational-wave background, and the tensions that detectors would see or pulsars prefer.

    The background is drawn, and is written for LISA's templates and PTArcade.

    SOURCE is a store, several stores to pool, or a table with the columns n and P_n.

    VALUES are a list such as 1e-10,1e-9, or a range LOW:HIGH with ten values in each decade, or
    LOW:HIGH:COUNT.
    """
    from cosmicloops.support.number_checks import logarithmic_values

    cosmology_args = {name: options.pop(name) for name in ("h", "omega_matter", "omega_radiation", "dof")}
    cosmology = cl.Cosmology(**{name: value for name, value in cosmology_args.items() if value is not None})
    for name in ("gmu", "frequency"):
        if options[name] is not None:
            options[name] = logarithmic_values(name, options[name])
    is_pooled = len(sources) > 1
    source = sources if is_pooled else sources[0]
    name_suffix = "pooled-background" if is_pooled else "background"
    first_source = Path(sources[0])
    path = output_file(out) if out else beside_store(first_source.absolute(), name_suffix)
    observation_options = {
        name: options.pop(name) for name in ("detectors", "years", "threshold", "pulsars", "frequencies")
    }
    omega = cl.background(source, cosmology=cosmology, **options)
    _show(cl.save_background(omega, path, **observation_options))
