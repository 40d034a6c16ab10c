"""The cosmicloops command. Each verb only calls public functions, and prints what they return."""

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
    "--accept-changed-code", is_flag=True, help="Say that a change to your functions alters no stored result."
)
_recompute_option = click.option(
    "--recompute",
    metavar="NAME",
    multiple=True,
    help="Discard the values of this measure, and compute it again.",
)


def _as_parameters(
    _context: click.Context, _option: click.Parameter, pairs: tuple[str, ...]
) -> dict[str, str]:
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
    callback=_as_parameters,
)


def _place_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options that say where the work runs."""
    options = [
        click.option("--workers", type=int, metavar="N", help="Use N cores of this machine.  [default: all]"),
        click.option(
            "--scheduler", metavar="ADDRESS", help="Use a running Dask cluster, by address or scheduler file."
        ),
        click.option("--cluster", metavar="PROFILE", help="Use SLURM jobs, as this YAML profile describes."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


@contextmanager
def _showing_warnings() -> Iterator[list[str]]:
    """Collect our own warnings in a list, and print them at the end as plain sentences.

    Python shows any other warnings as usual.
    """
    unshown: list[str] = []
    usual = warnings.showwarning

    def keep(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, CosmicLoopsWarning):
            unshown.append(str(message))
        else:
            usual(message, category, *place, **more)

    with warnings.catch_warnings():
        warnings.simplefilter("always", CosmicLoopsWarning)
        warnings.showwarning = keep
        try:
            yield unshown
        finally:
            for message in dict.fromkeys(unshown):
                click.echo(f"Warning: {message}", err=True)


def _show(output: object) -> None:
    """Print a result, and drop any warning whose words it already has. A terminal gets any short form."""
    text = str(output)
    if isinstance(output, Summary) and sys.stdout.isatty():
        text = output.screen(*shutil.get_terminal_size())
    unshown = click.get_current_context().obj
    click.echo(text)
    words = " ".join(text.split())
    unshown[:] = [message for message in unshown if " ".join(message.split()) not in words]


class _Command(click.Group):
    """The group of all the verbs. Any fault that the user can mend ends in one message, and no traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        # Python's default threshold spends a fifth of a short run walking the big libraries' objects.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="replace")  # for terminals with no Greek
        token = at_command_line.set(True)
        ctx.call_on_close(partial(at_command_line.reset, token))
        try:
            with _showing_warnings() as ctx.obj:
                return super().invoke(ctx)
        except CosmicLoopsError as error:
            raise click.ClickException(str(error)) from None
        except BrokenPipeError:
            raise
        except OSError as error:
            raise click.ClickException(f"{error}. Mend that and run the same command again.") from None
        except (KeyboardInterrupt, Terminated) as stop:
            how = ctx.meta.get("to go on", "run the same command again")
            saved = {"run": "batches", "tabulate": "rows"}.get(ctx.invoked_subcommand or "")
            message = f"Stopped. Finished {saved} are saved; {how} to go on." if saved else "Stopped."
            click.echo(message, err=True)
            sys.exit(getattr(stop, "code", 130))


@click.group(cls=_Command, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(cl.__version__, prog_name="cosmicloops")
def main() -> None:
    """Monte Carlo statistics of cosmic string loops.

    To repeat the study of Siemens and Kibble (1994): cosmicloops run paper
    """


@main.command()
@click.argument("config")
@_store_option
@_place_options
@click.option("--dry-run", is_flag=True, help="Show the cost and the job script, and change nothing.")
@_accept_option
@_recompute_option
@click.option("--code", hidden=True)  # submit uses this to pass on its copy of the user's code.
def run(config: Any, store: str | None, dry_run: bool, code: str | None, **place: Any) -> None:
    """Run or resume a sweep, and write its report.

    CONFIG is a YAML file, or the name of one that comes with the package, such as paper or quick.
    """
    if code:
        from cosmicloops.study.config_reading import SubmittedConfig

        config = SubmittedConfig(config, code)
    if place["recompute"]:
        click.get_current_context().meta["to go on"] = "run it again without --recompute"
    if dry_run:
        _show(cl.dry_run(config, store, **place))
    else:
        _show(cl.report(cl.run(config, store, **place)))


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
    """Show what is done, whether a driver is alive, and how a submitted job fares."""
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
@click.option("--perturb", type=int, metavar="SEED", help="Move a polygon slightly, as off a lattice.")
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
@click.option("--life", metavar="FILE", help="Follow its evaporation, and draw that.")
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
@_place_options
def tabulate(files: tuple[str, ...], out: str, measure: tuple[str, ...], **options: Any) -> None:
    """Measure loops of your own, and write a table with a row for each.

    FILES are loop files, or folders of them.
    """
    names = [name for each in measure for name in each.split(",") if name.strip()]
    table = cl.tabulate(files, out=out, measure=names, **options)
    verdicts = [f"{count:,} {verdict}" for verdict, count in table.verdict.value_counts().items()]
    if len(table) and not verdicts:
        raise CosmicLoopsError(
            f"None of these files holds a loop that can be read. {out} gives the cause for each."
        )
    _show(f"{out} has {len(table):,} rows: {', '.join(verdicts) or 'none has a verdict'}.")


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
    help="Use only the first N frequencies of that.  [default: all]",
)
def background(sources: tuple[str, ...], out: str | None, **options: Any) -> None:
    """Find the gravitational-wave background, and the tensions that detectors would see or pulsars prefer.

    The background is drawn, and is written for LISA's templates and PTArcade.

    SOURCE is a store, several stores to pool, or a table with the columns n and P_n.

    VALUES are a list such as 1e-10,1e-9, or a range LOW:HIGH with ten values in each decade, or
    LOW:HIGH:COUNT.
    """
    from cosmicloops.support.number_checks import logarithmic_values

    given = {name: options.pop(name) for name in ("h", "omega_matter", "omega_radiation", "dof")}
    cosmology = cl.Cosmology(**{name: value for name, value in given.items() if value is not None})
    for name in ("gmu", "frequency"):
        if options[name] is not None:
            options[name] = logarithmic_values(name, options[name])
    source, ending = (sources, "pooled-background") if len(sources) > 1 else (sources[0], "background")
    path = output_file(out) if out else beside_store(Path(sources[0]).absolute(), ending)
    observers = {
        name: options.pop(name) for name in ("detectors", "years", "threshold", "pulsars", "frequencies")
    }
    omega = cl.background(source, cosmology=cosmology, **options)
    _show(cl.save_background(omega, path, **observers))
