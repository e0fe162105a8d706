"""A binary min-heap of (cost, item) packed in one int64, for the shortest-path searches."""

from stc_pipeline.core.compiled import Array, inlined

ITEM_BITS = 28
ITEM_MASK = (1 << ITEM_BITS) - 1


@inlined
def push(heap: Array, size: int, cost: int, item: int) -> int:
    """Returns the new size."""
    key = (cost << ITEM_BITS) | item
    at = size
    while at > 0 and heap[(at - 1) >> 1] > key:
        heap[at] = heap[(at - 1) >> 1]
        at = (at - 1) >> 1
    heap[at] = key
    return size + 1


@inlined
def pop(heap: Array, size: int) -> tuple[int, int, int]:
    """Returns (cost, item, new size)."""
    top = heap[0]
    size -= 1
    key = heap[size]
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and heap[child + 1] < heap[child]:
            child += 1
        if heap[child] >= key:
            break
        heap[at] = heap[child]
        at = child
    heap[at] = key
    return top >> ITEM_BITS, top & ITEM_MASK, size
