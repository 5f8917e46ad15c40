"""Compare methods: python eval.py --help."""

from otfs_torch.cli.evaluate import main

if __name__ == "__main__":
    main()
