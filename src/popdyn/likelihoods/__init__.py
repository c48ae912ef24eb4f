"""The probability of each kind of data given the rates, and the population process. Each can simulate itself."""
