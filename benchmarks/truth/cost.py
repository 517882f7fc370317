"""The CPU time and peak memory of one scan for leads. It also runs under an older release.

python benchmarks/truth/cost.py BARS SYMBOLS [thin]
"""

import resource
import sys
import time

import numpy as np

from tickspill.core.leads import fit_leads
from tickspill.core.leads.simulate import simulate_common_news

bars, size = map(int, sys.argv[1:3])
volumes = simulate_common_news(bars, np.ones(size), 0)
volumes[np.random.default_rng(0).random(volumes.shape) < 0.01] = np.nan
if "thin" in sys.argv:  # every tenth symbol has no trade in its quietest bars
    volumes[:, ::10][volumes[:, ::10] < 0.6] = np.nan
start = time.process_time()
fit_leads(volumes, times=np.busday_offset("2015-01-05", np.arange(bars))).report()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
print(f"{bars:,} x {size:,}: {time.process_time() - start:.2f} s, {peak:.0f} MB")
