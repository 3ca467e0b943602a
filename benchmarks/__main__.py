import argparse
import os
import platform
import warnings
from pathlib import Path

from benchmarks import (
    activation,
    atlases,
    cohorts,
    groups,
    kernels,
    last_release,
    loading,
    long_runs,
    memory,
    noise,
    papers,
    real,
    scaling,
    twins,
    whole_brain,
)
from benchmarks.datasets import NoDataError
from benchmarks.harness import print_table

SUITES = {
    "real": [
        real.parcels,
        real.seeds,
        real.inferred,
        real.constants,
        activation.prediction,
        activation.false_designs,
        activation.against_nilearn,
        activation.filtering,
        atlases.adapted,
        cohorts.group_atlases,
        cohorts.individuals,
        cohorts.topography_errors,
        twins.twins_power,
        twins.twins_errors,
    ],
    "simulated": [
        noise.verdicts,
        groups.hard_groups,
        activation.null,
        activation.known_activation,
        atlases.little_data,
        atlases.confidence,
        atlases.connectome_bias,
        atlases.unequal_scans,
        papers.baldassano,
        papers.spirals,
        papers.janssen,
        papers.ryali,
        papers.thesis_a,
        papers.thesis_b,
        papers.thesis_c,
    ],
    "speed": [
        whole_brain.forrest,
        last_release.last_release,
        long_runs.long_runs,
        memory.estimates,
        memory.comparison_estimates,
        twins.comparison,
        groups.large_comparison,
        loading.loading,
        whole_brain.fit,
        whole_brain.consensus,
        real.methods,
        real.samplers,
        scaling.growth,
        scaling.other_methods,
        scaling.cortex,
        atlases.many_participants,
        kernels.start_up,
        kernels.link_sweeps,
        kernels.mixture_sweeps,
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
    parser.add_argument("--data", type=Path, help="folder with the real datasets")
    arguments = parser.parse_args()
    if arguments.data:
        os.environ["BAYESPARC_TEST_DATA"] = str(arguments.data.resolve())
    warnings.simplefilter("ignore")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for case in (case for name in arguments.names for case in (SUITES | single)[name]):
        try:
            print_table(f"{case.__name__}: {case.__doc__}", case())
        except NoDataError:
            print(f"\n{case.__name__} was skipped: give the real data with --data.")


if __name__ == "__main__":
    main()
