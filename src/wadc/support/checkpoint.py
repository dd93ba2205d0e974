"""State as named arrays, so that a replay can start where the live run stood."""

from typing import ClassVar

import numpy as np

Arrays = dict[str, np.ndarray]


def nest(prefix: str, arrays: Arrays) -> Arrays:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def unnest(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(f"{prefix}."): array for name, array in arrays.items() if name.startswith(f"{prefix}.")}


class Checkpointed:
    """For a class whose whole state is the arrays, numbers, flags and texts named in `STATE`."""

    STATE: ClassVar[tuple[str, ...]] = ()

    def snapshot(self) -> Arrays:
        return {name: np.array(getattr(self, name)) for name in self.STATE}

    def restore(self, stored: Arrays) -> None:
        """What an earlier release did not store keeps its starting value."""
        for name in self.STATE:
            if name in stored:
                current = getattr(self, name)
                if isinstance(current, np.ndarray):
                    current[...] = stored[name]
                else:
                    setattr(self, name, type(current)(stored[name].item()))
