"""The frames: how a frame's slots are kept from each other and from the next frame."""

from dataclasses import dataclass

from otfs_torch.inputs import values


@dataclass(frozen=True)
class FrameFormat:
    """What a frame's name stands for.

    Attributes:
        slots_apart: each slot has a prefix, so a delay turns each slot in itself. Else it turns the whole frame.
        padded: each slot ends in zeros, and no prefix is sent.
    """

    slots_apart: bool
    padded: bool
    in_words: str

    def prefixes(self, slots: int) -> int:
        """How many prefixes a frame sends."""
        return slots if self.slots_apart else int(not self.padded)

    @property
    def takes_pulses(self) -> bool:
        """Whether pulse shaping is modelled on it. That needs a frame that is periodic as a whole."""
        return not (self.slots_apart or self.padded)


FRAMES = {
    "cp": FrameFormat(slots_apart=True, padded=False, in_words="a cyclic prefix on each slot"),
    "rcp": FrameFormat(slots_apart=False, padded=False, in_words="one cyclic prefix for the frame"),
    "zp": FrameFormat(slots_apart=False, padded=True, in_words="zero padding in each slot"),
}
parse_frame = values.choice(*FRAMES)
