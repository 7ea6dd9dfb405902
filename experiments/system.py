"""What millions of cars do to prices, load and system cost, and how many chargers pay."""

import argparse
import signal
import sys
from pathlib import Path

import jinja2

import marketsim
from experiments.charts import svg
from experiments.command import _as_csv, _override, _show, _write
from experiments.system_fleets import adoption, representations
from experiments.system_market import growing_fleet, without_cars
from experiments.system_study import FILES, SystemStudy

TITLE = "What large fleets do to the power system"
PARTS = {
    "prices": without_cars,
    "fleet": growing_fleet,
    "representations": representations,
    "adoption": adoption,
}


def report(study: SystemStudy) -> str:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    templates = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    return templates.get_template("system.html").render(
        title=TITLE,
        basis=study.basis + study.mobility,
        pictures=map(svg, study.charts),
        tables=study.tables,
        remarks=[],
        runs=study.runs,
        version=marketsim.__version__,
    )


def parse(words: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m experiments.system", description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="a new folder, or an earlier one")
    for name in FILES:
        add(f"--{name}", type=Path, metavar="FILE", help=f"as system.{name}")
    add("--timezone", metavar="TZ", help="of those files' stamps, if they have no offset")
    add("--prices", nargs="+", default=[], metavar="FILE", help="real prices of the same days")
    add("--zone", help="the zone to compare with them; default: the system's first")
    add("--mobility", type=Path, metavar="FILE", help="default: synthetic commuters")
    add("--only", choices=PARTS, action="append", help="run just this part; repeatable")
    add("--quick", action="store_true", help="fewer days, cars and cases: a trial, no result")
    keys = "override a scenario key; repeatable"
    add("--set", type=_override, action="append", default=[], metavar="KEY=VALUE", help=keys)
    add("--workers", type=int, metavar="N", help="threads; default: one per core")
    options = parser.parse_args(words)
    is_own = any(getattr(options, name) for name in (*FILES, "prices"))
    if is_own and not (options.plants and options.demand):
        sys.exit("Give --plants and --demand too, or no file of the system for a synthetic one.")
    return options


def main(words: list[str] | None = None) -> None:
    options = parse(words)
    try:
        study = SystemStudy(options)
        for name, part in PARTS.items():
            if name in (options.only or PARTS):
                part(study)
        _write(_as_csv(study.figures), options.out / "figures.csv")
        _write(report(study), options.out / "report.html")
    except marketsim.InputError as error:
        sys.exit(str(error))
    except OSError as error:
        sys.exit(f"{error.filename}: cannot be written ({error.strerror}).")
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    _show([it._replace(basis=study.basis + study.mobility) for it in study.figures])
    print(f"\nReport: {options.out / 'report.html'}")


if __name__ == "__main__":
    main()
