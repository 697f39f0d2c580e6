"""Monitor the Nile, print its change and save the plot: python examples/nile.py PICTURE."""

import sys

import pymc as pm

import pymc_klcp as klcp

flow = klcp.datasets.load_nile()

with pm.Model() as model:
    mu = pm.Normal("mu", 1000, 300)
    sigma = pm.HalfNormal("sigma", 200)
    pm.Normal("volume", mu, sigma, observed=flow.iloc[:1])

monitor = klcp.SequentialKLMonitor(model, random_seed=1).run(flow)
for point in monitor.change_points:
    print(point)

picture = sys.argv[1] if len(sys.argv) > 1 else "nile.png"
klcp.plot_monitor(monitor).figure.savefig(picture, dpi=110)
print(f"The plot is in {picture}.")
