"""What could an equally weighted portfolio lose in the next bar? Draws it in risk.png.

python examples/portfolio_risk.py [FILE [SYMBOL...]]
"""

import sys

from simulated import simulated_prices

import tickspill

prices = sys.argv[1] if len(sys.argv) > 1 else simulated_prices()
risk = tickspill.fit("risk", prices, sys.argv[2:] or None)
print(risk.findings[0], *risk.warnings, sep="\n")
print(risk.to_pandas("forecasts").xs("loss_99", level="name")["estimate"])
risk.plot().savefig("risk.png")
