"""Quick refusals of requests that cannot fit in memory."""

import os


def memory_limit() -> int:
    """Bytes that one result may take: `JAXEVT_MAX_BYTES`, or else the machine's memory."""
    if "JAXEVT_MAX_BYTES" in os.environ:
        return int(float(os.environ["JAXEVT_MAX_BYTES"]))
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return 1 << 36


def check_fits_in_memory(what: str, shape: tuple[int, ...], needed: int) -> None:
    if needed > 1 << 20 and needed > (limit := memory_limit()):
        raise ValueError(
            f"{what} of data shaped {shape} needs about {needed / 2**30:,.1f} GiB, over the limit "
            f"of {limit / 2**30:,.1f} GiB (JAXEVT_MAX_BYTES). Check that the data is not "
            "transposed: series are (..., n) and tables (..., n, d). Or pass fewer series or grid "
            "values at a time"
        )
