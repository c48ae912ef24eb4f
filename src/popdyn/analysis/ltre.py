def ltre() -> None:
    raise NotImplementedError
