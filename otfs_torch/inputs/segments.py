"""SigMF's captures: the segments of a recording, each of which may have a header, another tuning, or follow a loss."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside

parse_count = values.whole(0, 2**63)


class Segment(NamedTuple):
    """From the file's sample `start` on.

    Attributes:
        header_bytes: of all headers up to its own.
        carrier_hz: its centre frequency, or 0.
        fault: what breaks the stream at its start: "gap" for lost samples, "retuned", or nothing.
    """

    start: int = 0
    header_bytes: int = 0
    carrier_hz: float = 0.0
    fault: str = ""


def core_field(source: dict[str, Any], key: str, parse: values.Parser[Any], default: Any) -> Any:
    """The value of `core:key`, checked."""
    with inside(f"core:{key}"):
        return default if source.get(f"core:{key}") is None else parse(source[f"core:{key}"])


def first_index(captures: Sequence[dict[str, Any]], offset: int) -> int:
    """The index of the file's first sample. Indices are absolute, but some recorders count from 0 despite an offset."""
    return offset if all(core_field(own, "sample_start", parse_count, 0) >= offset for own in captures) else 0


def segments_of(captures: Sequence[dict[str, Any]], origin: int) -> tuple[Segment, ...]:
    """In order, and from the file's first sample on, which has the index `origin`."""
    segments, lost_before = [Segment()], None
    for capture in captures:
        last, start = segments[-1], core_field(capture, "sample_start", parse_count, origin) - origin
        if start < last.start:
            raise InputError("its captures are not in the order of their core:sample_start; sort them")
        headers = last.header_bytes + core_field(capture, "header_bytes", parse_count, 0)
        carrier = core_field(capture, "frequency", values.number(-1e13, 1e13), last.carrier_hz)
        index = core_field(capture, "global_index", parse_count, None)
        lost = (lost_before or 0) if index is None else index - start - origin
        fault = "gap" if lost_before not in (None, lost) else ""
        fault = "retuned" if last.carrier_hz and carrier != last.carrier_hz else fault
        segments.append(Segment(start, headers, carrier, fault if start else ""))
        lost_before = lost
    return tuple(segments)
