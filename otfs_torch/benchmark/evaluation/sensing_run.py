"""`--sense`: a sweep whose methods are sensors, or the targets in a radio's recording."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from otfs_torch.benchmark.evaluation.kinds import Kind, Output
from otfs_torch.benchmark.evaluation.radio_run import find_frames
from otfs_torch.benchmark.evaluation.report_files import save_drawings
from otfs_torch.benchmark.evaluation.results import Results, TargetResults
from otfs_torch.benchmark.evaluation.sweep import SWEEP, run_sweep
from otfs_torch.benchmark.measures.rows import Row, write_table
from otfs_torch.benchmark.planning.compared_methods import gather_entrants
from otfs_torch.benchmark.planning.config import repeating_config, write_config
from otfs_torch.benchmark.planning.options import Experiment
from otfs_torch.benchmark.planning.plan import check_sensing
from otfs_torch.benchmark.report.style_file import read_style
from otfs_torch.inputs.errors import InputError
from otfs_torch.inputs.sigmf_file import open_recording
from otfs_torch.link.radar import Radar
from otfs_torch.receivers.observation import Observation
from otfs_torch.sensing.targets import Targets

_OF_LINKS = ("adapt", "target_ber", "target_bler", "against", "per_layer", "suite", "export", "transmit", "capture")
_OF_A_RECORDING = ("sense", "pfa", "capture", "sent", "sample_rate", "methods", "ckpt", "style")
_WEAKEST_DB = -35.0  # under the strongest path. The transmit filter and the resampling leave echoes below that


def run_recording(experiment: Experiment, output: Output) -> Results:
    """Each sensor's targets in each frame. The radios share no clock, so all counts from a frame's strongest path."""
    from otfs_torch.benchmark.report.radar_maps import draw_panels, map_panel

    if not (experiment.capture and experiment.sent):
        raise InputError("--sense on a recording needs --capture and --sent; for frames of your own, use otfs.sense")
    entrants = gather_entrants(experiment.methods or ("nomp",) * (not experiment.ckpt), experiment.ckpt)
    check_sensing(entrants, experiment)
    if given := [key for entrant in entrants for key in entrant.method.common if key != "label"]:
        raise InputError(f"the file of --sent says what was sent; leave out :{given[0]}")
    rows, panels = list[Row](), []
    with open_recording(experiment.capture, experiment.sample_rate) as file, torch.no_grad():
        receivers, bits, reception = find_frames(replace(experiment, methods=None, ckpt=()), file)
        link, indices = receivers.links[0].to(experiment.device), [place.index for place in reception.whole]
        sender = copy.copy(link.transmitter)
        sender.grid = reception.window()
        for entrant in entrants:
            radar, done = entrant.link(link.scenario).to(experiment.device), 0
            assert isinstance(radar, Radar)
            radar.pfa = experiment.pfa
            for samples, aligned in reception.frames():
                sent = sender(bits[indices[done : done + len(samples)]].to(experiment.device))
                heard = Observation(
                    sender, samples.shape[1], samples=samples.to(sent), noise_var=aligned.noise_var.to(sent.real)
                )
                found = _without_artefacts(radar.sense(heard, sent))
                panels += [] if done else [map_panel(entrant.label, heard.samples, sent, found)]
                rows += _rows(entrant.label, found, done)
                done += len(samples)
    if folder := output.claim():
        config, style = repeating_config(experiment, entrants), read_style(experiment.style)
        write_config(folder, {key: config[key] for key in (*_OF_A_RECORDING, "recorded") if key in config})
        write_table(folder / "targets.csv", rows or [{"method": None}])
        save_drawings(
            folder, {"range_doppler": partial(draw_panels, "The first frame: × detections", panels, style)}, style
        )
    return TargetResults(rows, folder, len(indices), reception.warnings)


SENSE = Kind(
    "sense",
    run_sweep,
    [x for x in SWEEP.options if x not in _OF_LINKS],
    folder_stem="sense",
    goes_on_from=SWEEP.goes_on_from,
)
SENSE_RECORDING = Kind("sense", run_recording, _OF_A_RECORDING, folder_stem="sense", along_with=("capture", "sent"))


def _without_artefacts(found: Targets) -> Targets:
    if found.power_db is None:
        return found
    strongest = found.power_db.masked_fill(~found.present, -torch.inf).amax(1, keepdim=True)
    return found.with_columns({"present": found.present & (found.power_db > strongest + _WEAKEST_DB)})


def _rows(method: str, found: Targets, first_frame: int) -> Iterator[Row]:
    """A sensor that gives no powers counts from its first target."""
    assert found.scenario is not None
    levels = torch.zeros_like(found.delay) if found.power_db is None else found.power_db
    strongest = levels.masked_fill(~found.present, -torch.inf).argmax(1, keepdim=True)
    shifts = {"delay": found.delay, "doppler": found.doppler, "range_m": found.range_m, "speed_mps": found.speed_mps}
    shifts |= {
        "delay_us": found.delay / found.scenario.bins_per_us,
        "doppler_hz": found.doppler / found.scenario.bins_per_hz,
    }
    columns: dict[str, Tensor | None] = {name: x - x.gather(1, strongest) for name, x in shifts.items()}
    columns["power_db"] = None if found.power_db is None else levels - levels.gather(1, strongest)
    columns["angle_deg"] = found.angle_deg
    for frame, target in found.present.nonzero().tolist():
        cells = {name: None if x is None else float(x[frame, target]) for name, x in columns.items()}
        yield {"method": method, "frame": first_frame + frame} | cells
