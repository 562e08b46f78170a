METHODS: dict[str, tuple[str, ...]]
