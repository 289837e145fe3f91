#!/usr/bin/env python3
"""Usage: scaling_table.py FOLDER. Prints the times and efficiencies of a scaling study.

Efficiency is the unknowns solved for in a second of one rank, against the job with fewest ranks.
That one definition serves strong and weak studies alike.
"""

import json
import sys
from pathlib import Path

if len(sys.argv) != 2:
    sys.exit(__doc__)
summaries = [json.loads(path.read_text()) for path in Path(sys.argv[1]).glob("*/summary.json")]
finished = sorted((s for s in summaries if s["runs"]), key=lambda summary: summary["ranks"])
if not finished:
    sys.exit(f"No job has finished in {sys.argv[1]}.")

print("ranks     unknowns  iterations   seconds  efficiency")
rates = []
for summary in finished:
    ranks, run = summary["ranks"], summary["runs"][-1]
    unknowns, seconds = run["n_x"] * run["n_psi"], run["seconds"]["total"]
    rates.append(unknowns / seconds / ranks)
    efficiency = rates[-1] / rates[0]
    print(f"{ranks:5} {unknowns:12} {run['iterations']:11} {seconds:9.2f} {efficiency:11.0%}")
