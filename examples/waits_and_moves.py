"""Do waits between trades and price moves drive each other? Draws the links in durations.png.

The simulated price is a random walk, so all that there is to see is that a longer wait gives it
more time to move.

python examples/waits_and_moves.py [FILE [SYMBOL]]
"""

import sys

from simulated import simulated_trades

import tickspill

trades = sys.argv[1] if len(sys.argv) > 1 else simulated_trades().filter(symbol="ACME")
fit = tickspill.fit("durations", trades, sys.argv[2:] or None)
print(*fit.findings, *fit.warnings, sep="\n")
fit.plot().savefig("durations.png")
