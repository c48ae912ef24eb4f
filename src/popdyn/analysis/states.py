def hidden_states() -> None:
    raise NotImplementedError
