"""Each published method's citation, and where ours departs from it."""

from typing import NamedTuple


class Source(NamedTuple):
    """Plain text, for the suite's report and the docs."""

    citation: str
    departure: str


_PAPER = (
    "Marchese and Savazzi, Superimposed Cross-Pilots: Addressing Fractional Shifts in DoA-Aided OTFS, arXiv 2602.21801"
)
_KANAZAWA = "Kanazawa et al., arXiv 2501.15935"
_SPATIAL_FILTER = "On an array, a spatial filter of our own keeps only the directions that hold signal."
_CROWDED = "On a crowded array it works on DFT beams."

SOURCES = {
    "cross_mf": Source(
        _PAPER,
        "The PDR is a ratio of frame energies, the gain is divided by the pilot's energy, and the coarse peak is "
        "sought in the search window: these give the paper's figures, and its text does not.",
    ),
    "multi_pilot": Source(
        f"{_KANAZAWA}, as the baseline of Marchese and Savazzi",
        "One pass, with one antenna's threshold, as that paper's curves show. multi_pilot_tuned is the fair version.",
    ),
    "multi_pilot_tuned": Source(
        _KANAZAWA, f"Each beam has its own threshold, and soft symbols cancel the data. {_CROWDED}"
    ),
    "single_pilot": Source(
        "Yuan, Li, Wei, Yuan and Ng, Data-Aided Channel Estimation for OTFS Systems with a Superimposed Pilot and "
        "Data Transmission Scheme, IEEE Wireless Commun. Lett., 2021",
        f"Our detectors stand in for its sum-product one. {_CROWDED}",
    ),
    "embedded": Source(
        "Raviteja, Phan and Hong, Embedded Pilot-Aided Channel Estimation for OTFS in Delay-Doppler Channels, "
        "IEEE Trans. Veh. Technol., 2019",
        "It fits fractional paths down to the source's threshold of 3σ, and cancels the data that leaks into the "
        "guard. embedded:fractional=false:passes=1 is the source's receiver. The guard is the source's for whole "
        "Dopplers; guard=full is its one for fractional Dopplers, over all Doppler bins.",
    ),
    "omp": Source(
        "Tropp, Gilbert and Strauss, Algorithms for Simultaneous Sparse Approximation, Part I: Greedy Pursuit, "
        "Signal Processing, 2006",
        "Quarter-bin atoms, an order-recursive choice by the antennas' summed power, a threshold in place of a known "
        f"path count, and passes that cancel the data. {_SPATIAL_FILTER} It is not the structured OMP of Shen et al. "
        "(2019), which picks blocks along Doppler and angle.",
    ),
    "sbl": Source(
        "Wei, Yuan, Li, Yuan and Ng, Off-Grid Channel Estimation with Sparse Bayesian Learning for OTFS Systems, "
        "arXiv 2101.05629",
        "Half-bin atoms in place of its first-order off-grid terms, MacKay's update, a noise level that is not learned "
        "with the variances, and passes that cancel the data. Antennas share the variances. On whole taps, each is "
        f"also weighed by the odds that it is a path. {_SPATIAL_FILTER}",
    ),
    "cnn": Source(
        "Soltani, Pourahmadi, Mirzaei and Sheikhzadeh, Deep Learning-Based Channel Estimation, "
        "IEEE Commun. Lett., 2019",
        "One residual network for all SNRs, on a superimposed pilot. It also sees the received power, and its output "
        "is projected onto the search window. The source has a super-resolution and a denoising network, on OFDM.",
    ),
    "denoiser": Source(
        "Zhang, Yuan, Liu, Liu and Wen, Deep Learning with a Self-Adaptive Threshold for OTFS Channel Estimation, "
        "ISWCS 2022",
        "The network is our own: it reads scale-free features, and gives the residual as a small filter for each tap, "
        "on half bins where shifts are fractional. One checkpoint serves all SNRs, grids and arrays.",
    ),
    "ofdm": Source(
        "Hoeher, Kaiser and Robertson, Two-Dimensional Pilot-Symbol-Aided Channel Estimation by Wiener Filtering, "
        "ICASSP 1997; DM-RS as in 3GPP TS 38.211",
        "The reference signals' density follows the search window, and may lie outside 5G's few patterns.",
    ),
    "ofdm_ici": Source(
        "Mostofi and Cox, ICI Mitigation for Pilot-Aided OFDM Mobile Systems, IEEE Trans. Wireless Commun., 2005",
        "The window's basis in place of straight lines, soft symbols as further pilots in a Fisher-scoring fit under "
        "a sparse prior, and ep as the detector.",
    ),
    "deeprx": Source(
        "Honkala, Korpi and Huttunen, DeepRx: Fully Convolutional Deep Learning Receiver, arXiv 2005.01494",
        "Eleven blocks of one gated convolution with 32 channels. It reads the cells after ofdm has combined the "
        "antennas, and corrects that receiver's symbols and variances. Do not quote it as the source's result.",
    ),
    "nomp": Source(
        "Mamandipoor, Ramasamy and Madhow, Newtonized Orthogonal Matching Pursuit: Frequency Estimation Over the "
        "Continuum, IEEE Trans. Signal Process., 2016",
        "Gauss–Newton steps on all targets at once, and a test that needs no noise level.",
    ),
    "ep": Source(
        "Li, Yuan, Wei and Yuan, Cross Domain Iterative Detection for Orthogonal Time Frequency Space Modulation, "
        "arXiv 2101.03822",
        "Conjugate gradients in place of an inverse, damping, and a noise level that follows the residual. From 64-QAM "
        "up, with a prefix on each slot and no spare antenna, it inverts each slot and keeps a variance for each "
        "delay bin.",
    ),
    "oamp_net": Source(
        "He, Wen, Jin and Li, Model-Driven Deep Learning for MIMO Detection, IEEE Trans. Signal Process., 2020",
        "Conjugate gradients in place of an inverse; one set of scalars for all SNRs, trained on the bits' "
        "cross-entropy; and the last linear estimate as its output.",
    ),
    "mp": Source(
        "Raviteja, Phan, Hong and Viterbo, Interference Cancellation and Iterative Detection for Orthogonal Time "
        "Frequency Space Modulation, IEEE Trans. Wireless Commun., 2018",
        "Always 30 rounds, where the authors' code makes up to 200 and stops once all symbols are settled "
        "(detector.rounds=200 allows as many). A symbol is settled by its variance, and not its largest probability. "
        "The 24 strongest taps get messages, and the others are cancelled and not dropped. Arrays become DFT beams.",
    ),
    "mrc_iter": Source(
        "Thaj and Viterbo, Low Complexity Iterative Rake Decision Feedback Equalizer for Zero-Padded OTFS Systems, "
        "IEEE Trans. Veh. Technol., 2020",
        "It works on HᴴH, which gives the source's steps on whole taps, and also serves every frame, fractional delays "
        "and arrays. The 50 sweeps, the stopping rule and the weights are those of the authors' code.",
    ),
}
