"""To a radio and back: the signal on the air, SigMF files, and synchronisation."""
