"""From a radio's raw samples to OFDM symbols: the mathematics that the blocks in ofdm/ and the file readers share.

Read receiver.py first. It calls acquisition.py until there is a lock, and then follows that with tracking.py.
"""
