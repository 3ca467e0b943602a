import argparse
import os
import platform
import warnings
from pathlib import Path

from benchmarks import activation, kernels, papers, real, scaling, whole_brain
from benchmarks.harness import print_table

SUITES = {
    "speed": [
        whole_brain.fit,
        whole_brain.command,
        whole_brain.consensus,
        kernels.start_up,
        kernels.link_sweeps,
        kernels.mixture_sweeps,
        scaling.growth,
        scaling.other_methods,
        scaling.cortex,
        scaling.joint,
    ],
    "accuracy": [
        papers.baldassano,
        papers.spirals,
        papers.janssen,
        papers.ryali,
        papers.thesis_a,
        papers.thesis_b,
        papers.thesis_c,
        papers.groups,
        activation.null,
        activation.known_activation,
        activation.haxby_dice,
        real.rest,
        real.haxby,
        real.samplers,
        real.atlases,
    ],
}


def main() -> None:
    single = {case.__name__: [case] for suite in SUITES.values() for case in suite}
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description="Print tables as Markdown."
    )
    parser.add_argument(
        "names", nargs="+", choices=[*SUITES, *single], help="suites or single tables"
    )
    parser.add_argument("--data", type=Path, help="folder with the haxby and rest datasets")
    arguments = parser.parse_args()
    if arguments.data:
        os.environ["BAYESPARC_TEST_DATA"] = str(arguments.data.resolve())
    warnings.simplefilter("ignore")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for case in (case for name in arguments.names for case in (SUITES | single)[name]):
        try:
            print_table(f"{case.__name__}: {case.__doc__}", case())
        except real.NoDataError:
            print(f"\n{case.__name__} was skipped: give the real data with --data.")


if __name__ == "__main__":
    main()
