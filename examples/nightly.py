"""A nightly job on Melbourne's pedestrian counts, with a stream for each day of the week.

python examples/nightly.py fleet --today 2020-03-01   # starts the streams
python examples/nightly.py fleet --today 2020-03-29   # reports the lockdown
python examples/nightly.py fleet --today 2020-03-29   # has nothing new
"""

import argparse
import json

import pymc as pm

import pymc_klcp as klcp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", nargs="?", default="fleet", help="for the checkpoints")
parser.add_argument("--today", default="2020-03-29", help="the table ends on this day")
arguments = parser.parse_args()

# In your job, this is the query that reads the whole table.
table = klcp.datasets.load_pedestrians()[: arguments.today].reset_index()
table["weekday"] = table["date"].dt.day_name()

with pm.Model() as model:
    level, spread = pm.LogNormal("level", 10, 1), pm.HalfNormal("spread", 0.3)
    pm.LogNormal("pedestrians", pm.math.log(level), spread, observed=[1.0])


def send(stream: str, report: dict) -> None:
    """In your job, this mails or posts. If it fails, the next night tries again."""
    print(json.dumps({"stream": stream} | report))


results = klcp.run_streams(
    model,
    table,
    stream_by="weekday",
    by="date",
    baseline=table[table["date"] < "2019-07-01"],
    checkpoints=arguments.folder,
    notify=send,
    alpha=klcp.alpha_for(52, streams=7),  # one false alarm a year in the whole fleet
    random_seed=1,
)
print(results)
klcp.plot_streams(results).figure.savefig(f"{arguments.folder}/fleet.png", dpi=110)
