"""A Zarr store that sees each chunk that is read from another store, or written to it."""

from collections.abc import AsyncIterator, Iterable
from typing import Any

from zarr.abc.store import Store


class GuardedStore(Store):
    """Passes every call on, for subclasses to check.

    Zarr's own ``WrapperStore`` also passes on the synchronous shortcuts of the inner store, which
    would go around the checks.
    """

    def __init__(self, inner: Store) -> None:
        super().__init__(read_only=inner.read_only)
        self.inner = inner

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.inner == other.inner

    def __str__(self) -> str:
        return str(self.inner)

    @property
    def supports_writes(self) -> bool:
        return self.inner.supports_writes

    @property
    def supports_deletes(self) -> bool:
        return self.inner.supports_deletes

    @property
    def supports_listing(self) -> bool:
        return self.inner.supports_listing

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return await self.inner.get(key, prototype, byte_range)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> Any:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await self.inner.exists(key)

    async def set(self, key: str, value: Any) -> None:
        await self.inner.set(key, value)

    async def delete(self, key: str) -> None:
        await self.inner.delete(key)

    def list(self) -> AsyncIterator[str]:
        return self.inner.list()

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self.inner.list_prefix(prefix)

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self.inner.list_dir(prefix)
