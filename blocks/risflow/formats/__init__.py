"""Files and frames that other programs write and read: captures, path tables, SigMF, PMT and gr-zeromq."""
