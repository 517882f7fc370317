"""Where the config, the data and the compiled kernels are."""

import argparse
import os
from pathlib import Path

DEFAULT_DATA_DIR = "tickspill-data"


def config_path(args: argparse.Namespace) -> Path | None:
    given = getattr(args, "config", None) or os.environ.get("TICKSPILL_CONFIG")
    return Path(given) if given else None


def data_dir_of(args: argparse.Namespace) -> Path:
    given = getattr(args, "data_dir", None) or os.environ.get("TICKSPILL_DATA_DIR")
    return Path(given or getattr(args, "default_data_dir", DEFAULT_DATA_DIR)).absolute()


def ensure_kernel_cache(data_dir: Path) -> None:
    """Keep compiled kernels in the data directory where numba's own two places are read-only.

    Call it before numba is imported.
    """
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    if not (_writable(Path(__file__).parent) or _writable(user_cache / "numba")):
        os.environ.setdefault("NUMBA_CACHE_DIR", str(data_dir / "kernels"))


def _writable(folder: Path) -> bool:
    nearest = next(path for path in (folder, *folder.parents) if os.access(path, os.F_OK))
    return nearest.is_dir() and os.access(nearest, os.W_OK)
