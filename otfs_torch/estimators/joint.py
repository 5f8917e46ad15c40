from otfs_torch.estimators.base import Estimator


class Joint(Estimator): ...
