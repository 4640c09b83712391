"""How work is cut up for a device. These are pure functions, so a plan for any card can be read anywhere."""

import math
from dataclasses import dataclass
from typing import NamedTuple

MAX_PADDING = 0.1
# All chains advance by a segment before any takes the next, so Ctrl-C leaves them equally long.
_SEGMENT_SECONDS = 1.0
_SEGMENT_DRAWS = 2048

# On a CPU.
# A chunk's work, in seconds: far above the cost of a call, and short enough for Ctrl-C.
_CHUNK_SECONDS = 0.02
_SEGMENT_NUMBERS = 2**23
# Rows times chains that one core's cache holds through a Gibbs sweep or a gradient.
_CACHED_ROWS = 2**16
# Fewer gradients than this at once are slower than one at a time.
_FEWEST_GRADIENTS = 8

# On an accelerator.
# The share of its memory that one run may plan for. A study has two runs going at once.
_MEMORY_SHARE = 0.45
# The share of that which may hold draws on their way to the host.
_DRAWS_SHARE = 0.25
# Pairs of a row and a proposal that keep a card busy.
_FULL_CARD = 2**25
_LEAST_BLOCK = 8
_LEAST_SEGMENT_DRAWS = 128
# A guess at how many cores a card is worth. It only sets how often progress is shown.
_CORES_IN_CARD = 200

# Generous bounds on one lane's working memory: for itself, for a row, and for a row and a proposal.
_LANE_BYTES = 2**16
_ROW_BYTES = 256
_SWEEP_ROW_BYTES = 160
_PAIR_BYTES = 32
# Tuning moves this many positions at once, and remembers this many.
_TUNING_WALKERS = 8
_TUNING_HISTORY = 4096


@dataclass(frozen=True)
class Device:
    """What a process can run on: `count` devices of one kind, fed by `threads` threads."""

    platform: str
    count: int
    threads: int
    # Bytes on each. None where they use the host's memory, for which the user sets the budget.
    memory: float | None = None

    @property
    def is_cpu(self) -> bool:
        return self.platform == "cpu"

    def budget(self, host_budget: float) -> float:
        """The bytes that each thread may plan for."""
        return host_budget / self.threads if self.memory is None else _MEMORY_SHARE * self.memory


@dataclass(frozen=True)
class Plan:
    """The shape of a chunk: `groups` in turn, each of `width` lanes that run in step."""

    width: int
    groups: int

    @property
    def size(self) -> int:
        return self.width * self.groups

    def chunks(self, lanes: int) -> int:
        return math.ceil(lanes / self.size)

    def padding(self, lanes: int) -> float:
        """The share of the work that only fills the last chunk."""
        return 1 - lanes / (self.chunks(lanes) * self.size)


class Work(NamedTuple):
    """A batch and its sampling method, by their sizes."""

    problems: int
    chains: int
    # For each chain, with its warm-up.
    draws: int
    rows: int
    parameters: int
    # Bytes of data that the problems share, and that each has to itself.
    shared_bytes: int
    own_bytes: int
    # As in `Method`.
    block: int
    cost: float
    latent: bool

    @property
    def lanes(self) -> int:
        return self.problems * self.chains


class Schedule(NamedTuple):
    tuning: Plan
    sampling: Plan
    # The draws of one step, and the steps of one segment.
    block: int
    capacity: int
    # What stays on each device through the run, and the most that it holds while it samples.
    resident_bytes: float
    peak_bytes: float

    def round_trips(self, draws: int) -> int:
        """How often a chain reports to the host."""
        return math.ceil(draws / (self.block * self.capacity))


def cut(device: Device, lanes: int, seconds: float, lane_bytes: float, budget: float, cpu_width: int) -> Plan:
    """Chunks for `lanes` that each take about `seconds` of a core, within `budget` bytes for each thread."""
    affordable = max(1, int(budget / lane_bytes))
    if not device.is_cpu:
        rounds = math.ceil(lanes / device.count / affordable)
        even = math.ceil(lanes / device.count / rounds)
        # With few lanes, rounding up can leave the last chunk nearly empty.
        widths = (*range(even, min(affordable, 2 * even) + 1), *range(even - 1, 0, -1))
        return next(plan for width in widths if (plan := Plan(width, 1)).padding(lanes) < MAX_PADDING)
    width = min(cpu_width, affordable)
    each = math.ceil(lanes / width / device.threads)
    rounds = math.ceil(each / max(1, int(_CHUNK_SECONDS / seconds / width)))
    return Plan(width, math.ceil(each / rounds))


def schedule(work: Work, device: Device, host_budget: float) -> Schedule:
    """How to tune and sample `work`. `host_budget` is in bytes, and counts only where `device` has none."""
    lanes_each = math.ceil(work.lanes / device.count)
    resident = work.shared_bytes + work.problems * _problem_bytes(work) + lanes_each * _state_bytes(work)
    budget = device.budget(host_budget) - (0 if device.is_cpu else resident)
    draw_seconds = 1e-9 * work.cost * (work.rows + 200)
    # A draw is its parameters and its acceptance. One segment is fetched while the next is written.
    draw_bytes = 2 * 8 * (work.parameters + 1)
    if device.is_cpu:
        block, waiting = work.block, 0.0
        draws = max(8, min(_SEGMENT_NUMBERS / work.parameters, _SEGMENT_SECONDS / draw_seconds) / work.lanes)
        capacity = max(1, int(min(draws, _SEGMENT_DRAWS)) // block)
    else:
        block = _accelerator_block(work, lanes_each, budget)
        draws = min(
            max(_LEAST_SEGMENT_DRAWS, _SEGMENT_SECONDS * _CORES_IN_CARD / draw_seconds / lanes_each),
            _DRAWS_SHARE * budget / draw_bytes / lanes_each,
            _power_of_two(2 * work.draws - 1),
            _SEGMENT_DRAWS,
        )
        capacity = max(1, int(draws) // block)
        waiting = lanes_each * capacity * block * draw_bytes
    # A block of proposals on a CPU meets the rows one small tile at a time.
    pairs = 0 if block == 1 else block * (min(work.rows, 256) if device.is_cpu else work.rows)
    lane_bytes = _lane_bytes(work) + pairs * _PAIR_BYTES + (capacity + 4) * block * draw_bytes
    seconds = draw_seconds * capacity * block
    sampling = cut(device, work.lanes, seconds, lane_bytes, budget - waiting, _cpu_width(work))
    tuning_bytes = _TUNING_WALKERS * _lane_bytes(work) + _TUNING_HISTORY * 8 * work.parameters
    tuning = cut(device, work.problems, 512 * draw_seconds, tuning_bytes, budget, 1)
    return Schedule(
        tuning, sampling, block, capacity, resident, resident + waiting + sampling.width * lane_bytes
    )


def _problem_bytes(work: Work) -> int:
    """A problem's own data, and its tuning."""
    return work.own_bytes + 8 * work.parameters * (work.parameters + 4 * _TUNING_WALKERS)


def _state_bytes(work: Work) -> int:
    return 16 * work.rows * work.latent + 8 * work.parameters * (work.parameters + work.block)


def _lane_bytes(work: Work) -> int:
    # Each lane gathers a copy of its problem, and a Gibbs sweep also weights a copy of the design.
    row_bytes = _SWEEP_ROW_BYTES + 12 * work.parameters if work.latent else _ROW_BYTES
    return _LANE_BYTES + 2 * _problem_bytes(work) + work.rows * row_bytes + 64 * work.parameters**2


def _cpu_width(work: Work) -> int:
    """The width decides how sums round, so it must not depend on the number of cores."""
    width = min(_CACHED_ROWS // work.rows, work.lanes // 2, max(2, work.lanes // 32), 32)
    if work.block > 1 or (not work.latent and width < _FEWEST_GRADIENTS):
        return 1
    return _power_of_two(width)


def _accelerator_block(work: Work, lanes: int, budget: float) -> int:
    """Few lanes fill a card by scoring more proposals at once. Very many rows leave room for fewer."""
    if work.block == 1:
        return 1
    wanted = max(work.block, min(_FULL_CARD / work.rows / lanes, work.draws, _SEGMENT_DRAWS))
    return _power_of_two(max(_LEAST_BLOCK, min(wanted, budget / 2 / _PAIR_BYTES / work.rows)))


def _power_of_two(most: float) -> int:
    return 2 ** int(math.log2(max(most, 1)))
