import torch

import otfs_torch as otfs
from otfs_torch.training.data import TrainingData


def test_every_training_frame_has_a_geometry_of_its_own():
    data = TrainingData(batch_size=8, paths=4)
    batches = [data.batch("cross_mf", f"training/0/{step}", torch.device("cpu"))[1] for step in range(8)]
    delays = torch.cat([frames.paths.delay for frames in batches])
    angles = torch.cat([frames.observation.angles_deg for frames in batches])
    assert len(delays.unique()) == delays.numel() and len(angles.unique()) == angles.numel()
    assert delays.min() < 0.5 and delays.max() > 9 and angles.min() < -50 and angles.max() > 50
    assert not torch.equal(batches[0].bits[:, :2048], otfs.load_method("cross_mf").simulate(8, 0.0).bits)
