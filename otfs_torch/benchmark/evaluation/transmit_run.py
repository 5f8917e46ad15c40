"""`--transmit`: one method's frames as a file for a radio. Nothing is simulated."""

import warnings
from collections.abc import Sized
from dataclasses import replace
from pathlib import Path

from otfs_torch.benchmark.evaluation.kinds import Kind, Output
from otfs_torch.benchmark.evaluation.results import TransmitResults
from otfs_torch.benchmark.planning.compared_methods import gather_entrants
from otfs_torch.benchmark.planning.options import Experiment
from otfs_torch.benchmark.planning.plan import link_flags, load_variants
from otfs_torch.captures.radio.transmission import write_transmission
from otfs_torch.inputs.errors import InputError
from otfs_torch.link.catalogue.naming import is_built_in

_OPTIONS = (
    "oversampling",
    "scenario",
    "set",
    "methods",
    "ckpt",
    "qam",
    "pdr",
    "code_rate",
    "interleaver",
    "frames",
    "seed",
)
_USUAL_FRAMES, _USUAL_METHOD, _USUAL_OVERSAMPLING = 256, "unfolded_ep", 2


def run_transmit(experiment: Experiment, output: Output) -> TransmitResults:
    """The scenario gives the grid and the search window. Its subcarriers are centred, whatever it says."""
    methods = experiment.methods or (() if experiment.ckpt else (_USUAL_METHOD,))
    entrants, variants = gather_entrants(methods, experiment.ckpt), load_variants(experiment)
    entrants = [entrant for entrant in entrants if entrant.checkpoint and not entrant.implied] or entrants
    given: dict[str, Sized | None] = {
        "methods": entrants,
        "scenario": variants,
        "qam": experiment.qam,
        "pdr": experiment.pdr,
        "code-rate": experiment.code_rate,
    }
    if several := [key for key, own in given.items() if own and len(own) > 1]:
        raise InputError(f"--transmit writes one method's frames; give --{several[0]} one value")
    (entrant,), (qam,), (pdr_db,), (rate,) = (
        entrants,
        experiment.qam or (4,),
        experiment.pdr or (None,),
        experiment.code_rate or (None,),
    )
    scenario = replace(variants[0].scenario, subcarriers="centred")
    link = entrant.link(scenario, qam=qam, pdr_db=pdr_db, code_rate=rate, **link_flags(experiment))
    if link.estimator is None:
        warnings.warn(
            f"{link.name} needs the true channel, so receive the recording with --methods of its pilot", stacklevel=1
        )
    spec = entrant.method.spec or ""
    name = spec if is_built_in(spec) else entrant.label  # never a user's file
    path, frames = Path(str(experiment.transmit)).expanduser(), experiment.frames or _USUAL_FRAMES
    written = write_transmission(
        path, link, name, frames, experiment.seed, experiment.oversampling or _USUAL_OVERSAMPLING
    )
    return TransmitResults({"method": link.name, "file": str(path), "frames": frames} | written._asdict())


TRANSMIT = Kind("transmit", run_transmit, _OPTIONS, passed_over=("snr", "style", "memory_gb", "out"))
