"""The population process, and the probability of each kind of data. Each can simulate itself."""
