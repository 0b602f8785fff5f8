"""The one cache of finished proofs: of units, cycles, disturbed operation, scenarios and parts.

A proof is found by a pure function of one task, which is plain data. The key is a digest of the
function's name and of the task's whole content. So no entry can be stale, and a key is the same in
every process.
"""

import threading
from collections import OrderedDict
from typing import Any

CAPACITY = 10_000  # in the proofs of units by bands, which are the smallest


class ProofCache:
    """Evicts the least recently used entries. Threads may share it. No one may change an entry."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._used = capacity, 0
        self._entries: OrderedDict[bytes, tuple[Any, int]] = OrderedDict()
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, key: bytes) -> Any:
        """None if there is no such entry."""
        with self._lock:
            if key not in self._entries:
                return None
            self._entries.move_to_end(key)
            return self._entries[key][0]

    def put(self, key: bytes, proof: Any, size: int) -> None:
        with self._lock:
            if key not in self._entries:
                self._entries[key] = proof, size
                self._used += size
            while self._used > self._capacity:
                _, (_, freed) = self._entries.popitem(last=False)
                self._used -= freed

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
            self._used = 0


proofs = ProofCache(CAPACITY)
