def asymptotics() -> None:
    raise NotImplementedError
