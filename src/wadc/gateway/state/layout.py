"""What lies where in a state folder, and how much of the disk each part may take."""

from dataclasses import dataclass
from pathlib import Path

# Of `max_disk_mb`. The window counts twice while it is being replaced; trips and other events each have `events`.
SHARES = {"journal": 0.10, "designs": 0.04, "window": 0.15, "events": 0.28}


@dataclass(frozen=True)
class StatePaths:
    root: Path
    max_disk_mb: float = 1000.0

    def budget_bytes(self, part: str) -> int:
        return int(SHARES[part] * self.max_disk_mb * 1e6)

    @property
    def lock(self) -> Path:
        return self.root / "lock"

    @property
    def socket(self) -> Path:
        return self.root / "operate.sock"

    @property
    def latch(self) -> Path:
        return self.root / "latch"

    @property
    def handled_alarms(self) -> Path:
        return self.root / "alarms.json"

    @property
    def window(self) -> Path:
        return self.root / "window.npz"

    @property
    def supervisor_memory(self) -> Path:
        return self.root / "supervisor.npz"

    @property
    def model(self) -> Path:
        return self.root / "model.json"

    @property
    def approval(self) -> Path:
        return self.root / "approval.json"

    @property
    def own_probes(self) -> Path:
        return self.root / "own-probes.json"

    @property
    def shared(self) -> tuple[Path, ...]:
        """The documents that the two gateways of a pair copy from each other, besides the actuator tests."""
        return self.model, self.approval, self.handled_alarms, self.own_probes

    @property
    def stops(self) -> Path:
        return self.root / "pair.json"

    @property
    def copied_window(self) -> Path:
        return self.root / "window-of-peer.npz"

    @property
    def journal(self) -> Path:
        return self.root / "journal"

    @property
    def designs(self) -> Path:
        return self.root / "designs"

    @property
    def events(self) -> Path:
        return self.root / "events"

    @property
    def actuator_tests(self) -> Path:
        return self.root / "actuator-tests"

    @property
    def probes(self) -> Path:
        return self.actuator_tests / "probes.json"

    @property
    def files(self) -> tuple[Path, ...]:
        """Those of the record that lie directly in the folder."""
        return (
            self.latch,
            self.stops,
            self.handled_alarms,
            self.window,
            self.supervisor_memory,
            self.model,
            self.approval,
            self.own_probes,
        )

    @property
    def folders(self) -> tuple[Path, ...]:
        return self.journal, self.designs, self.events, self.actuator_tests
