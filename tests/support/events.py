"""A daemon's fit, made in this process."""

from dataclasses import replace

from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.config.sections import Config, full_config
from tickspill.service.plugins.watch import Watch
from tickspill.storage.fits.tables import record_fits


def target_in(sections):
    (planned,) = full_config().model_validate(sections).plan([])
    return planned.target


def daemons_fit(store, target):
    """Fit and store the target, and return its new events."""
    owner = StoreOwner(store, Config())
    with store.reading() as cursor:
        attempt = replace(owner.begin(target), watch=Watch.read(cursor, target.key, owner.instance))
    record, _ = attempt.run(owner.prepare(target), owner.warm_state(target))
    assert record.status == "ok", record.reason
    return record_fits(store, [record])
