"""Generated images: fixed regression cases, and the manual's miss rates on fresh seeds."""

import secrets
from collections import Counter

import pytest
from scipy.stats import betabinom

from tests.imaging.generated import OUTCOMES, denoise_outcome, reconstruct_outcome

REGRESSIONS = {
    145: "JPEG leaves outliers in the finest bands",
    505: "impulses look like a drawing",
    565: "a few patches on an edge bias the level",
    856: "fibres look like camera noise",
    914: "grass looks like white noise",
}
# For each event, its count and the number of cases, as in docs/results/images.md.
MEASURED = {
    "denoise": {"below the input": (5, 1200), "below a blur": (35, 1200), "warned": (122, 1200)},
    "reconstruct": {"below the linear estimate": (2, 168), "warned": (42, 168)},
}


@pytest.mark.parametrize("seed", [*range(12), *REGRESSIONS])
def test_denoise_is_within_1_db_of_a_simple_filter(seed):
    report, events = denoise_outcome(seed)
    assert events <= {"warned"}, report


# In the first, the photograph's own grain looks like noise; the second's blur has spectral zeros.
@pytest.mark.parametrize("seed", [31, 231])
def test_reconstruct_is_within_1_db_of_a_linear_estimate_without_a_warning(seed):
    report, events = reconstruct_outcome(seed)
    assert not events, report


@pytest.mark.bulk
@pytest.mark.parametrize(("function", "cases"), [("denoise", 600), ("reconstruct", 42)])
def test_fresh_seeds_meet_the_rates_of_the_manual(function, cases):
    first, counts = secrets.randbelow(10**9), Counter()
    print(f"Seeds from {first}. Replay with: python -m tests.imaging.generated {function} SEED")
    for seed in range(first, first + cases):
        report, events = OUTCOMES[function](seed)
        counts.update(events)
        if events - {"warned"}:
            print(seed, report, events)
    print(f"In {cases} cases: {dict(counts)}")
    for event, (count, total) in MEASURED[function].items():
        # The limit allows for the sampling error of both runs.
        limit = betabinom.isf(1e-5, cases, count + 1, total - count + 1)
        assert counts[event] <= limit, f"{event}, in the seeds from {first}"
