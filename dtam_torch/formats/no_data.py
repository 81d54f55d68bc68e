"""The values with which maps and instruments mark a pixel that was not measured."""

from typing import Any

# Such as the most negative float32, and netCDF's fill value.
_HUGE = 1e30
_MARKERS = (-9999, -32768, -32767, -99999, -(2**31))


def marks_no_data(values: Any) -> Any:
    """Where an array or tensor of floats is NaN, huge, or a marker far below the other values."""
    marked = ~((values > -_HUGE) & (values < _HUGE))
    if marked.all():
        return marked
    known = values[~marked] if marked.any() else values
    lowest = float(known.min())
    if lowest in _MARKERS and (rest := known[known > lowest]).shape[0]:
        low, high = float(rest.min()), float(rest.max())
        if low - lowest > min(high - low, -lowest / 2):
            return marked | (values == lowest)
    return marked
