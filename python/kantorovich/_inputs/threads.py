"""Lets threadpoolctl list and limit our threads, if it is installed."""

from .. import _kantorovich as core


def register() -> None:
    try:
        import threadpoolctl

        base = threadpoolctl.LibController
    except (ImportError, AttributeError):
        return

    class Controller(base):  # type: ignore[misc, valid-type]
        user_api = internal_api = "kantorovich"
        filename_prefixes = ("_kantorovich",)

        def get_num_threads(self) -> int:
            return core.default_threads()

        def set_num_threads(self, num_threads: int) -> None:
            core.limit_threads(None if num_threads == core.cores() else max(num_threads, 1))

        def get_version(self) -> str:
            return core.__version__

    threadpoolctl.register(Controller)
