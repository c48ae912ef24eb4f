"""The life-cycle graph, and the hidden Markov chain and population flows that follow from it."""
