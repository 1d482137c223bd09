"""The sizes past which a job is refused before it starts."""

MAX_STATES = 10_001
MAX_CLASS_STATES = 2**21
MAX_COPIES = 10**9
MAX_STEPS = 200_000
MAX_SEGMENTS = 200_000
MAX_CELLS = 10**12
MAX_POINTS = 10_000_000
MAX_SENSITIVITIES = 10_000
MAX_ORDER = 100
MAX_BYTES = 4 * 2**30


def lack_of_memory(numbers: float) -> str | None:
    """Why a job cannot hold so many float64 numbers at once, if it cannot."""
    if 8 * numbers <= MAX_BYTES:
        return None
    return (
        f"needs about {8 * numbers / 2**30:,.1f} GB of memory, and the limit is "
        f"{MAX_BYTES / 2**30:.0f} GB"
    )


def require_memory(numbers: float, job: str, remedy: str = "") -> None:
    """Refuse a job that would hold too many float64 numbers at once."""
    if lack := lack_of_memory(numbers):
        raise ValueError(f"{job} {lack}. {remedy}".rstrip())
