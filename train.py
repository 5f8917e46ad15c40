"""Train an estimator: python train.py --help."""

from otfs_torch.cli.train import main

if __name__ == "__main__":
    main()
