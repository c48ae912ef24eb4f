def log_likelihood() -> None:
    raise NotImplementedError


def loo() -> None:
    raise NotImplementedError
