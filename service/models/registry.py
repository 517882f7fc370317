"""The models' packages, in the order of the page. Under a bound, the earlier ones go first."""

PACKAGES = [
    "tickspill.service.models.mdh",
    "tickspill.service.models.risk",
    "tickspill.service.models.leads",
    "tickspill.service.models.connectedness",
    "tickspill.service.models.price_delay",
    "tickspill.service.models.lead_lag",
    "tickspill.service.models.durations",
    "tickspill.service.models.impact",
    "tickspill.service.models.activity",
]
