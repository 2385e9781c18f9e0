"""The simulators' command line: SEED FOLDER."""

import csv
import sys
from pathlib import Path


def export(simulate):
    Path(sys.argv[2]).mkdir(parents=True, exist_ok=True)
    for name, table in zip(("readings", "truth"), simulate(int(sys.argv[1])), strict=True):
        cells = [["" if x != x else x for x in column.tolist()] for column in table.values()]
        with Path(sys.argv[2], f"{name}.csv").open("w", newline="") as file:
            csv.writer(file).writerows([list(table), *zip(*cells, strict=True)])
