import pytest
from hypothesis import given
from hypothesis import strategies as st

from ordqr_jax._engine.compiled.plan import Device, Work, schedule

BIG, SMALL = Device("gpu", 1, 1, 80e9), Device("gpu", 1, 1, 16e9)
CARDS = [BIG, SMALL, Device("gpu", 8, 8, 80e9), Device("gpu", 8, 8, 16e9)]
HOST_BUDGET = 2e9
METHODS = {
    "independence": (2048, 256, 1.5, False),
    "hmc": (1050, 1, 300, False),
    "gibbs": (4500, 1, 100, True),
}


def work(method, problems=1, chains=4, rows=4000, columns=12):
    draws, *rest = METHODS[method]
    data = 4 * rows * (columns + 2) * (2 if method == "gibbs" else 1)
    return Work(
        problems, chains, draws, rows, columns + 4, data * (problems == 1), data * (problems > 1), *rest
    )


@pytest.mark.parametrize("card", CARDS)
@given(
    method=st.sampled_from(list(METHODS)),
    problems=st.integers(1, 3000),
    chains=st.integers(1, 9),
    rows=st.integers(20, 5000),
    columns=st.integers(1, 50),
)
def test_any_plan_fits_the_card_and_pads_little(card, method, problems, chains, rows, columns):
    job = work(method, problems, chains, rows, columns)
    found = schedule(job, card, HOST_BUDGET)
    assert found.peak_bytes <= card.memory / 2
    assert found.sampling.padding(job.lanes) < 0.1
    assert found.tuning.padding(problems) < 0.1
    assert found == schedule(job, card, HOST_BUDGET / 100)


@pytest.mark.parametrize("card", CARDS)
def test_a_large_gibbs_study_runs_thousands_of_lanes_for_long_segments(card):
    job = work("gibbs", problems=20_000, chains=2, rows=500, columns=4)
    found = schedule(job, card, HOST_BUDGET)
    assert found.sampling.width >= 5000
    assert found.sampling.chunks(job.lanes) % card.count == 0
    assert found.capacity >= 128
    assert found.round_trips(job.draws) <= 36


def test_a_larger_card_takes_more_lanes_and_more_columns_leave_room_for_fewer():
    def width(card, columns):
        return schedule(work("gibbs", chains=50_000, columns=columns), card, HOST_BUDGET).sampling.width

    assert width(BIG, 10) > 4 * width(SMALL, 10)
    assert width(BIG, 10) > 3 * width(BIG, 100)


@pytest.mark.parametrize("card", CARDS)
def test_a_default_fit_scores_all_its_proposals_at_once(card):
    job = work("independence")
    found = schedule(job, card, HOST_BUDGET)
    assert found.block == job.draws
    assert found.round_trips(job.draws) == 1
    assert found.sampling.chunks(job.lanes) == min(card.count, job.lanes)


def test_ten_million_rows_take_smaller_blocks_on_a_small_card():
    found = schedule(work("independence", rows=10**7), SMALL, HOST_BUDGET)
    assert found.block < 256
    assert found.peak_bytes < SMALL.memory


@given(method=st.sampled_from(list(METHODS)), problems=st.integers(1, 300), chains=st.integers(1, 64))
def test_on_a_cpu_the_number_of_cores_does_not_change_how_sums_round(method, problems, chains):
    few, many = (schedule(work(method, problems, chains), Device("cpu", 1, n), HOST_BUDGET) for n in (1, 16))
    assert (few.sampling.width, few.block) == (many.sampling.width, many.block)
