"""1,000 seeded faults on Kafka in memory, each run held to a replay of its untidy history."""

import sys
import tempfile
from collections import Counter
from pathlib import Path

from benchmarks.common import show
from tests.support.simulation import fault_run

_FAULTS_A_RUN = 100


def main(seeds: range = range(10)) -> None:
    struck, during, refits, wrong, aborted, fenced = Counter(), Counter(), Counter(), [], 0, 0
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            run, problems = fault_run(Path(folder), seed, _FAULTS_A_RUN)
        print(f"seed {seed}: {len(problems)} differences", *problems[:5], sep="\n  ", flush=True)
        struck, during, wrong = struck + run.struck, during + run.during, wrong + problems
        refits += run.refits
        aborted, fenced = aborted + run.kafka.aborted_records, fenced + run.kafka.fenced_commits
    figures = [
        ("faults", struck.total(), "at least 1,000"),
        *((f"  {name}", count, "") for name, count in sorted(struck.items())),
        *((f"during {name}", count, "") for name, count in sorted(during.items())),
        *((f"refits {outcome}", count, "") for outcome, count in sorted(refits.items())),
        ("records in aborted transactions", aborted, ""),
        ("commits that the group refused", fenced, ""),
        ("differences from the replay", len(wrong), 0),
    ]
    rows = [dict(zip(("figure", "value", "target"), row, strict=True)) for row in figures]
    show(f"Faults in memory, seeds {seeds.start} to {seeds.stop - 1}", rows)
    if wrong:
        sys.exit(1)
