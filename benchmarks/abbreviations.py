"""The last line of each page, which spells out the abbreviations that the page uses."""

import re

MEANINGS = {
    "AFDM": "affine frequency division multiplexing",
    "BER": "bit error rate",
    "BLER": "block error rate",
    "BPSK": "binary phase-shift keying",
    "CCDF": "complementary cumulative distribution function",
    "CDL": "clustered delay line",
    "CFAR": "constant false alarm rate",
    "CSI": "channel state information",
    "DFT": "discrete Fourier transform",
    "DM-RS": "demodulation reference signal",
    "EP": "expectation propagation",
    "EVA": "Extended Vehicular A",
    "EVM": "error vector magnitude",
    "FFT": "fast Fourier transform",
    "ICI": "inter-carrier interference",
    "LDPC": "low-density parity check",
    "LLR": "log-likelihood ratio",
    "LMMSE": "linear minimum mean squared error",
    "LS": "least squares",
    "MCS": "modulation and coding scheme",
    "MIMO": "multiple input, multiple output",
    "MMSE": "minimum mean squared error",
    "MRC": "maximum-ratio combining",
    "NMSE": "normalised mean squared error",
    "OCDM": "orthogonal chirp division multiplexing",
    "OFDM": "orthogonal frequency division multiplexing",
    "OMP": "orthogonal matching pursuit",
    "OTFS": "orthogonal time frequency space",
    "OTSM": "orthogonal time sequency multiplexing",
    "PAPR": "peak-to-average power ratio",
    "PDR": "pilot-to-data ratio of a frame's energies",
    "QAM": "quadrature amplitude modulation",
    "RMSE": "root mean squared error",
    "SNR": "signal-to-noise ratio",
    "TDL": "tapped delay line",
}
_START = "\n<sub>"


def spelt_out(page: str) -> str:
    """The page with that line up to date. What it spells out in place, as in "least squares (LS)", is left out."""
    body = page.partition(_START)[0]
    prose = re.sub(r"(?s)```.*?```|`[^`\n]*`|!\[[^\]]*\]", "", body)
    used = [short for short in MEANINGS if re.search(rf"\b{short}s?\b", prose)]
    left = [
        f"{short}: {MEANINGS[short]}"
        for short in used
        if f"({short})" not in prose and f"{short} ({MEANINGS[short]}" not in prose
    ]
    return body + f"{_START}{'; '.join(left)}.</sub>\n" * bool(left)
