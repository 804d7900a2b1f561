"""graphcs against its peers, in turn, in one run, on equal threads."""
