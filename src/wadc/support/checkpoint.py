"""State as named arrays, so that a replay can start where the live run stood."""

from typing import ClassVar

import numpy as np

Arrays = dict[str, np.ndarray]


def nest(prefix: str, arrays: Arrays) -> Arrays:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def unnest(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(f"{prefix}."): array for name, array in arrays.items() if name.startswith(f"{prefix}.")}


class Checkpointed:
    """Stores and restores a class whose whole state is arrays, numbers, flags and texts.

    An attribute is stored under its name, less a leading underscore. To rename one needs a migration.
    """

    STATE: ClassVar[tuple[str, ...]] = ()  # the attributes
    ADDED: ClassVar[tuple[str, ...]] = ()  # those that an earlier release did not store keep their starting values

    def snapshot(self) -> Arrays:
        return {name.removeprefix("_"): np.array(getattr(self, name)) for name in self.STATE}

    def restore(self, stored: Arrays) -> None:
        """Raises KeyError for a key that is missing."""
        for name in self.STATE:
            if (key := name.removeprefix("_")) in stored or name not in self.ADDED:
                current = getattr(self, name)
                if isinstance(current, np.ndarray):
                    current[...] = stored[key]
                else:
                    setattr(self, name, type(current)(stored[key].item()))
