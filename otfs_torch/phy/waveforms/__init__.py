"""The waveforms: where a frame's N × M symbols lie. All are unitary."""

from otfs_torch.inputs import values
from otfs_torch.phy.waveforms.chirps import Afdm, Ocdm
from otfs_torch.phy.waveforms.multicarrier import CyclicPrefixOfdm, DftSpreadOfdm
from otfs_torch.phy.waveforms.otfs import Otfs, Otsm
from otfs_torch.phy.waveforms.unitary import Waveform

WAVEFORMS: dict[str, type[Waveform]] = {
    kind.name: kind for kind in (Otfs, CyclicPrefixOfdm, DftSpreadOfdm, Otsm, Afdm, Ocdm)
}
ALIASES = {"sc_fdma": "dft_s_ofdm", "cp_ofdm": "ofdm"}
parse_waveform = values.choice(*WAVEFORMS, **ALIASES)
