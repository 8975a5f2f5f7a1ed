"""`python -m experiments`: runs whatever is missing, then writes the summaries, pages and figures."""

from __future__ import annotations

import argparse
import sys
import tempfile
from pathlib import Path

from experiments import PAPERS


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m experiments", description="Rerun the papers. A stopped run resumes.")
    parser.add_argument("papers", nargs="*", metavar="PAPER", help=f"any of {', '.join(PAPERS)}; all by default")
    parser.add_argument("--out", type=Path, metavar="DIR", help="the folder for the results; experiments/ by default")
    amount = parser.add_mutually_exclusive_group()
    amount.add_argument(
        "--quick", action="store_true", help="a tiny run, into a temporary folder unless --out is given"
    )
    amount.add_argument("--replicates", type=int, metavar="N", help="run every study with N replicates; needs --out")
    amount.add_argument("--pages", action="store_true", help="run nothing, and write the pages from the summaries")
    options, here = parser.parse_args(arguments), Path(__file__).parent.resolve()
    for paper in options.papers:
        if paper not in PAPERS:
            parser.error(f"there is no paper {paper!r}. Choose from {', '.join(PAPERS)}.")
    if options.replicates is not None and options.replicates < 2:
        parser.error(f"--replicates is {options.replicates}, but it must be 2 or more.")
    out = options.out or (Path(tempfile.mkdtemp(prefix="jpalt-experiments-")) if options.quick else here)
    if (options.quick or options.replicates) and out.resolve() == here:
        parser.error("this run would overwrite the published results. Give another folder with --out.")

    import jpalt as jp
    from experiments.pages import write_pages
    from experiments.running import Run, run_all

    try:
        papers = () if options.pages else dict.fromkeys(options.papers or PAPERS)
        run_all([Run(paper, out, options.quick, options.replicates) for paper in papers])
        write_pages(out)
    except (jp.InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Stopped. The same command resumes.", file=sys.stderr)
        return 130
    print(out / "README.md")
    return 0


if __name__ == "__main__":
    sys.exit(main())
