"""The package's cache in memory. For a pure function of hashable arguments, `functools.lru_cache` serves instead."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")


class LruCache(Generic[Key, Value]):
    """A mapping of limited size, which drops the entry that was least recently used. Each method is thread-safe.

    Args:
        capacity: The largest number of entries.
        on_evict: Called with each value that is dropped to make room, but not with one that is replaced.
    """

    def __init__(self, capacity: int, on_evict: Callable[[Value], None] | None = None) -> None:
        self.capacity = capacity
        self._on_evict = on_evict
        self._entries: OrderedDict[Key, Value] = OrderedDict()
        self._lock = threading.RLock()

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, key: Key) -> Value | None:
        """Return the value stored under the key, or None. Finding it counts as a use."""
        with self._lock:
            value = self._entries.get(key)
            if value is not None:
                self._entries.move_to_end(key)
            return value

    def put(self, key: Key, value: Value) -> None:
        """Store the value as the most recently used, in place of any other under the key."""
        with self._lock:
            self._entries[key] = value
            self._entries.move_to_end(key)
            if len(self._entries) <= self.capacity:
                return
            _, evicted = self._entries.popitem(last=False)
        if self._on_evict is not None:
            self._on_evict(evicted)

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
