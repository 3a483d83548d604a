"""Selection in place, since kernels allocate nothing."""

from planner.solver.dp.compiled import inlined
from planner.solver.dp.network import Floats


@inlined
def kth_smallest(values: Floats, rank: int) -> float:
    """Hoare's selection. It reorders the values."""
    first, last = 0, len(values) - 1
    while first < last:
        pivot, left, right = values[rank], first, last
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        if right < rank:
            first = left
        if rank < left:
            last = right
    value: float = values[rank]
    return value
