def gof() -> None:
    raise NotImplementedError
