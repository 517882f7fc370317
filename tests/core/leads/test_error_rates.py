"""The power of the two tests. tests/system/test_false_findings.py has their false alarms."""

import numpy as np

from tests.support.false_findings import DAILY, planted_lead
from tickspill.core.leads import fit_leads
from tickspill.core.leads.simulate import simulate_common_news


def test_a_lead_of_a_quarter_is_found_in_three_years_of_real_days():
    fits = (planted_lead(5, DAILY, 0.25, np.random.default_rng(run)) for run in range(60))
    assert np.mean([fit.q_values[1, 0] < 0.05 for fit in fits]) >= 0.55


def test_the_detectable_lead_is_found_about_four_times_in_five():
    lead = fit_leads(simulate_common_news(DAILY, np.ones(5), 0)).detectable
    fits = (fit_leads(simulate_common_news(DAILY, np.ones(5), k, lead=lead)) for k in range(200))
    assert 0.65 <= np.mean([fit.q_values[1, 0] < 0.05 for fit in fits]) <= 0.9
