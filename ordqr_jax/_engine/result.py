"""What sampling a batch gives back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np
    from jaxtyping import Bool, Float, Int

# Called with the share of the work that is done.
Progress = Callable[[float], None]


@dataclass
class Timings:
    """Seconds spent compiling, and sampling."""

    compile: float = 0.0
    sample: float = 0.0


@dataclass
class Run:
    draws: Float[np.ndarray, "problems chains draws parameters"]
    acceptance: Float[np.ndarray, " problems"]
    methods: tuple[str, ...]
    found_mode: Bool[np.ndarray, " problems"]
    interrupted: bool = False
    timings: Timings = field(default_factory=Timings)
    # Divergent transitions among the kept draws. None if they were not counted.
    divergences: Int[np.ndarray, " problems"] | None = None
