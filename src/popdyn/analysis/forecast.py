def project() -> None:
    raise NotImplementedError
