"""The names of a model's parameters, which every table and file uses."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np


class Naming(ABC):
    @property
    @abstractmethod
    def blocks(self) -> dict[str, tuple[str, ...]]:
        """The names of the parameters in order, by group: "beta" for coefficients, "delta", "sigma"..."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for block in self.blocks.values() for name in block)

    def split(self, parameters: Any) -> dict[str, Any]:
        """The last axis of `parameters`, cut into its blocks."""
        ends = np.cumsum([len(names) for names in self.blocks.values()])
        return {
            block: parameters[..., end - len(names) : end]
            for (block, names), end in zip(self.blocks.items(), ends, strict=True)
        }
