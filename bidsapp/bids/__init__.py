"""BIDS names, spaces and text files, which inputs and outputs share."""
