"""The errors against the layer."""

from collections.abc import Iterator, Mapping, Sequence

from otfs_torch.benchmark.measures.rows import Row, grouped
from otfs_torch.benchmark.report.axes import in_words, modulation_in_words
from otfs_torch.benchmark.report.chart import Chart, Curve, Mark, Style


def layer_charts(layers: Sequence[Row], styles: Mapping[str, Style], keys: Sequence[str] = ()) -> Iterator[Chart]:
    """The BER and the NMSE of each setting, with a curve for each method."""
    fixed = ("scenario", *keys, "qam", "code_rate", "ebn0_db" if _shares_ebn0(layers) else "snr_db")
    settings = grouped(layers, lambda row: tuple(row[key] for key in fixed))
    for index, (setting, rows) in enumerate(settings.items(), 1):
        words = {key: in_words(key, value) for key, value in zip(fixed, setting, strict=True)}
        words["qam"] = modulation_in_words(rows[0]["qam"], (row.get("constellation") for row in rows))
        title, suffix = ", ".join(words.values()), f"_{index}" if len(settings) > 1 else ""
        curves = grouped(rows, lambda row: (row["method"], row["pdr_db"]))
        names = [method for method, _ in curves]
        for name, label, mark in (("ber", "BER", _ber), ("nmse", "NMSE (dB)", _nmse)):
            drawn = [
                Curve(method, styles[method], marks, note=in_words("pdr_db", pdr) if names.count(method) > 1 else "")
                for (method, pdr), own in curves.items()
                if (marks := list(filter(None, map(mark, own))))
            ]
            if drawn:
                yield Chart(f"layers_{name}{suffix}", title, "Layer", label, name == "ber", drawn, x_unit="")


def _shares_ebn0(layers: Sequence[Row]) -> bool:
    """Whether the run was swept over Eb/N0, at which methods differ in their SNRs."""
    return len({round(row["ebn0_db"], 6) for row in layers}) < len({row["snr_db"] for row in layers})


def _ber(row: Row) -> Mark:
    if not row["bit_errors"]:
        return Mark(row["layer"], 1 / row["bits"], limit=True)
    return Mark(row["layer"], row["ber"], row["ber_low"], row["ber_high"])


def _nmse(row: Row) -> Mark | None:
    return (
        None if row["nmse_db"] is None else Mark(row["layer"], row["nmse_db"], row["nmse_low_db"], row["nmse_high_db"])
    )
