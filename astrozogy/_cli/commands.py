"""One function for each command. Each writes its files before it prints, as a pipe may close."""

import re
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import astrozogy
from astrozogy._cli import options, outputs
from astrozogy._cli.terminal import aligned
from astrozogy._common.errors import InputError
from astrozogy._common.plugin_loading import installed_plugins
from astrozogy._read.sources import read_image
from astrozogy._show.columns import cell
from astrozogy._write.files import check_outputs, make_folder
from astrozogy._write.tables import write_table

#: The exit status when a series was finished without some of its images.
SOME_FAILED = 3


def subtract(arguments: Namespace) -> None:
    """Subtract one pair."""
    if arguments.report is True:
        arguments.report = re.sub(
            r"(\.fits?)?(\.gz)?$", ".html", arguments.output or "report", count=1
        )
    outputs.check_ending(arguments.output, "FITS")
    outputs.check_ending(arguments.report, "HTML")
    outputs.check(arguments, [arguments.output, arguments.report], arguments.candidates)
    subtraction, overwrite = options.subtraction_of(arguments), arguments.overwrite
    diagnostics = subtraction.diagnostics
    with ThreadPoolExecutor(1) as writer:
        # Writing mostly waits for the operating system, so the search runs meanwhile.
        written = arguments.output and writer.submit(subtraction.write, arguments.output, overwrite)
        table = subtraction.find_candidates(arguments.threshold)
        if arguments.candidates:
            write_table(table, arguments.candidates, overwrite=overwrite)
    if written:
        written.result()
    if arguments.report:
        notes = arguments.warnings
        astrozogy.plot.write_report(
            subtraction, arguments.report, table, notes=notes, overwrite=overwrite
        )
    if arguments.plot:
        outputs.write_figure(astrozogy.plot.overview(subtraction, table), arguments.plot, overwrite)
    print(f"{diagnostics}\n")
    outputs.print_candidates(table, arguments.threshold, arguments.rows)
    outputs.print_written(
        options.given(arguments, "output", "candidates", "report", "plot").values()
    )


def coadd(arguments: Namespace) -> None:
    """Combine frames, perhaps with the coadd that is already at the output."""
    images, overwrite = options.images_of(arguments), arguments.overwrite or arguments.append
    outputs.check_ending(arguments.output, "FITS")
    check_outputs([arguments.output], [*images, *options.other_inputs(arguments)], overwrite)
    if arguments.append:
        if read_image(arguments.output).header.get("ZOGYTYPE") != "coadd":
            raise InputError(f"{arguments.output} is not a saved coadd. Leave out --append.")
        images = [arguments.output, *images]
    with options.cluster(arguments.scheduler) as executor:
        combination = astrozogy.ProperCoadd(images, **options.series_options(arguments, executor))
        frames = combination.frames
        if arguments.append and not frames["used"][0]:
            raise InputError(f"{arguments.output} is left as it was. {frames['reason'][0]}")
        combination.write(arguments.output, overwrite=overwrite)
    print(aligned(_cells(frames)))
    outputs.print_written([arguments.output])


def search(arguments: Namespace) -> int:
    """Search a series."""
    from astrozogy._survey.search.summary import CREATOR, TABLES

    if arguments.report is True:
        arguments.report = Path(arguments.output, "report.html")
    outputs.check_ending(arguments.report, "HTML")
    arguments.images, reference = options.images_of(arguments), options.reference_of(arguments)
    make_folder(arguments.output)
    tables = [Path(arguments.output, f"{name}.ecsv") for name in TABLES]
    outputs.check(arguments, [*tables, arguments.report], arguments.candidates, CREATOR)
    with options.cluster(arguments.scheduler) as executor:
        result = astrozogy.search(
            arguments.images,
            reference,
            arguments.output,
            report=arguments.report,
            resume=not arguments.restart,
            overwrite=arguments.overwrite,
            **options.series_options(arguments, executor),
        )
    if arguments.candidates:
        write_table(result.candidates, arguments.candidates, overwrite=True)
    print(f"{result}\n")
    outputs.print_objects(result.objects, arguments.threshold, arguments.rows)
    outputs.print_written([*tables, arguments.candidates, arguments.report])
    return SOME_FAILED if "failed" in result.images["status"] else 0


def lightcurve(arguments: Namespace) -> int:
    """Measure targets through a series."""
    arguments.images = options.images_of(arguments)
    outputs.check(arguments, [], arguments.output)
    targets, reference = _targets(arguments), options.reference_of(arguments)
    with options.cluster(arguments.scheduler) as executor:
        shared = options.series_options(arguments, executor)
        table = astrozogy.lightcurve(arguments.images, reference, targets, **shared)
    if arguments.output:
        write_table(table, arguments.output, overwrite=arguments.overwrite)
    if arguments.plot:
        outputs.write_figure(astrozogy.plot.lightcurves(table), arguments.plot, arguments.overwrite)
    shown = ["time", "target", "image", "significance", "flux", "flux_err", "upper_limit"]
    # In its own reference a source has no meaningful change, only a total.
    shown += ["mag", "mag_err", "mag_limit"] if reference else ["total_mag", "total_mag_err"]
    rows = table[[name for name in (*shown, "flags") if name in table.colnames]]
    outputs.print_rows(rows[: arguments.rows], len(table))
    outputs.print_written([arguments.output, arguments.plot])
    return SOME_FAILED if table.meta["failed"] else 0


def completeness(arguments: Namespace) -> None:
    """Measure the completeness curve and the flux bias of one pair."""
    outputs.check(arguments, [], arguments.output)
    planting = options.given(arguments, "fluxes", "count", "seed", "threshold")
    table = astrozogy.measure_completeness(options.subtraction_of(arguments), **planting)
    if arguments.output:
        write_table(table, arguments.output, overwrite=arguments.overwrite)
    print(aligned(_cells(table)))
    outputs.print_written([arguments.output])


def demo(arguments: Namespace) -> None:
    """Simulate a pair, and subtract it."""
    from astrozogy._cli.demonstration import demonstrate

    demonstrate(arguments)


def plugins(arguments: Namespace) -> None:
    """List the installed plugins."""
    listing = installed_plugins()
    columns = {
        "name": [plugin.name for plugin in listing],
        "package": [plugin.package for plugin in listing],
        "summary": [("BROKEN. " if plugin.broken else "") + plugin.summary for plugin in listing],
    }
    print(aligned(columns) if listing else "No plugins are installed.")


def _targets(arguments: Namespace) -> list[Any]:
    from astrozogy._survey.targets import as_targets, parse_target

    targets = [
        *map(Path, arguments.targets),
        *(parse_target("--pixel", {"x": x, "y": y}) for x, y in arguments.pixel),
        *(parse_target("--sky", {"ra": ra, "dec": dec}) for ra, dec in arguments.sky),
    ]
    if not targets:
        raise InputError("There is no target. Give --pixel X Y, --sky RA DEC or --targets FILE.")
    return as_targets(targets)


def _cells(table: Any) -> dict[str, list[str]]:
    """Return every column of a small table, rounded, with any unit in its heading."""
    return {
        f"{name} ({column.unit})" if str(column.unit or "") else name: [
            cell(value) for value in column.value.tolist()
        ]
        for name, column in table.columns.items()
    }
