"""Compare methods: python eval.py --help."""

import gc

if __name__ == "__main__":
    gc.disable()  # it would walk torch again and again during the import. `main` turns it back on.

from otfs_torch.cli.evaluate import main

if __name__ == "__main__":
    main()
