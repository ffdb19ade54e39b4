from tests.cli.conftest import counts, write_visium, write_xenium  # noqa: F401
