"""State as named arrays, so that a replay can start where the live run stood."""

from typing import ClassVar

import numpy as np

Arrays = dict[str, np.ndarray]


def nest(prefix: str, arrays: Arrays) -> Arrays:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def unnest(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(f"{prefix}."): array for name, array in arrays.items() if name.startswith(f"{prefix}.")}


class Checkpointed:
    """For a class whose whole state is arrays, numbers, flags and texts."""

    STATE: ClassVar[dict[str, str]] = {}  # attributes by their stored keys. A released key never changes
    ADDED: ClassVar[tuple[str, ...]] = ()  # keys that an earlier release did not store: they keep their starting values

    def snapshot(self) -> Arrays:
        return {key: np.array(getattr(self, name)) for key, name in self.STATE.items()}

    def restore(self, stored: Arrays) -> None:
        """Raises KeyError for a key that is missing."""
        for key, name in self.STATE.items():
            if key in stored or key not in self.ADDED:
                current = getattr(self, name)
                if isinstance(current, np.ndarray):
                    current[...] = stored[key]
                else:
                    setattr(self, name, type(current)(stored[key].item()))
